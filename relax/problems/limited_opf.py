"""The exact optimal power flow with one more limit, on a weighted sum of the units' outputs."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from relax.intact.exact_form import solve_without_bound
from relax.network.model import Network
from relax.nonlinear.intact import ExactModel
from relax.report.result import Result
from relax.run.context import running
from relax.run.settings import Settings


def limited_opf(network: Network, weights: ArrayLike, most: ArrayLike, price: float) -> Result:
    """Minimise ``cost + price·max(weights·p - most, 0)``, as ``opf(bound=None)`` does the cost.

    A requirement of spinning reserve has this form. The result's cost leaves the second term out.

    Args:
        weights: One for each generator, or a row of those for each of several limits.
        most: For each limit, in per unit. If it is infinite there is no limit.
        price: In $/h per unit.
    """
    with running("opf", network, Settings(bound="none"), ("form", "bound")) as run:
        with run.clock.phase("build"):
            model = ExactModel(run.circuit)
        limit_output(model, weights, most, price)
        return solve_without_bound(run, model)


def limit_output(
    model: ExactModel, weights: ArrayLike, most: ArrayLike, price: float = np.inf
) -> None:
    """Add those limits to a model. With no price they are hard."""
    limits = np.atleast_1d(most)
    if not (stated := np.flatnonzero(np.isfinite(limits))).size:
        return
    program = model.program
    circuit = model.circuit
    outputs = model.state.index[0][circuit.layout.p[: len(circuit.network.generators)]]
    terms = [(sp.csr_array(np.atleast_2d(weights)[stated].astype(float)), outputs)]
    if np.isfinite(price):
        excess = program.variables(0.0, np.inf, np.zeros(len(stated)), price / model.costs.scale)
        terms.append((-sp.eye_array(len(stated)), excess.index))
    program.constrain(-np.inf, limits[stated], linear=terms)
