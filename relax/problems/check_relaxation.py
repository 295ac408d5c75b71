"""Test a relaxation on exact points."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from relax.blocks.intact import Block
from relax.circuit.states import state_of
from relax.convex.builder import Label
from relax.convex.exact import ExactPoint, ExactState
from relax.convex.lifting import TOLERANCE, Breach, LiftedPoint
from relax.convex.model import ConvexModel
from relax.convex.relaxations.protocol import Relaxation
from relax.convex.relaxations.registry import require_relaxation
from relax.errors import InputError, listing, require_positive
from relax.intact.convex import relaxation_of
from relax.io.cases import Case
from relax.network.curves import Curve
from relax.network.model import Network
from relax.problems.opf import opf
from relax.report.result import Result, as_result
from relax.results.points import base_point
from relax.run.context import Run


@dataclass(frozen=True, repr=False)
class RelaxationCheck:
    """What lifting exact points into a relaxation found. It is true if they all lie in it.

    That is evidence, and no proof, that the relaxation is valid.

    Attributes:
        points: The number that were lifted.
        breaches: The worst breach of each family of constraints, the largest first.
        untested: The families that have a variable with no ``exact`` value. They fail the check.
    """

    points: int
    breaches: tuple[Breach, ...]
    untested: tuple[str, ...]

    def __bool__(self) -> bool:
        return not self.breaches and not self.untested

    def __repr__(self) -> str:
        lines = [f"  An exact point breaks {breach}." for breach in self.breaches]
        if self.untested:
            lines.append(
                f"  Not tested, for a variable with no exact value: {listing(self.untested)}."
            )
        return "\n".join(
            [f"Check {'passed' if self else 'failed'} on {self.points} exact points", *lines]
        )


def check_relaxation(
    network: Case,
    relaxation: str | Relaxation | Callable[..., Any] | Block,
    points: int | Iterable[Result | str | os.PathLike[str]] = 5,
    *,
    tolerance: float = TOLERANCE,
    seed: int = 0,
) -> RelaxationCheck:
    """Lift exact points of the intact grid into a relaxation, and name what they break.

    Args:
        network: A :class:`Network`, or anything that :func:`load` accepts.
        relaxation: A name, a :class:`Relaxation`, or a :class:`Block` of the network with
            constraints added.
        points: Results with a feasible dispatch, or how many to find. The first is then the
            optimum, and the others are optima of random prices for active and reactive power.
        tolerance: A smaller breach is taken for round-off.
    """
    require_positive("The tolerance", tolerance)
    run = Run("opf", network)
    convex = _model(run, relaxation)
    if isinstance(points, int):
        given = _optima(run.network, points, seed)
    else:
        given = [
            as_result(own) for own in ([points] if isinstance(points, Result | str) else points)
        ]
    if not given:
        raise InputError("There is no exact point to lift, as none was given or found.")
    worst: dict[str, Breach] = {}
    for number, result in enumerate(given, start=1):
        x = state_of(run.circuit, base_point(run.network, result))
        if not run.is_feasible(x):
            raise InputError(f"Point {number} is not feasible, so no relaxation has to contain it.")
        lifted = LiftedPoint(convex.model, ExactPoint(ExactState(x, 0.0)))
        for breach in lifted.breaches(tolerance):
            if breach.amount > worst.get(breach.family, replace(breach, amount=0.0)).amount:
                worst[breach.family] = breach
    breaches = sorted(worst.values(), key=lambda breach: -breach.amount)
    return RelaxationCheck(len(given), tuple(breaches), tuple(lifted.untested()))


def _model(run: Run, relaxation: Any) -> ConvexModel:
    if not isinstance(relaxation, Block):
        require_relaxation("relaxation", relaxation)
        return ConvexModel.of(run.circuit, relaxation_of(run, relaxation))
    if relaxation.states or relaxation.formulation.x.size != run.circuit.layout.size:
        raise InputError("The block must be of the same network, and without contingencies.")
    convex = relaxation.convex_model()
    for number, constraint in enumerate(relaxation.added, start=1):
        convex.model.labels[constraint.id] = Label(f"added constraint {number}")
    return convex


def _optima(network: Network, count: int, seed: int) -> list[Result]:
    rng = np.random.default_rng(seed)
    units = network.generators

    def at_random_prices() -> Network:
        active, reactive = rng.uniform([[0.0], [-10.0]], [[100.0], [10.0]], (2, len(units)))
        reactive *= np.isfinite(units.q_max - units.q_min)
        p_cost, q_cost = (
            [Curve((0.0, price * network.base_mva)) for price in own] for own in (active, reactive)
        )
        return replace(network, generators=units.replace(p_cost=p_cost, q_cost=q_cost))

    found = [opf(at_random_prices() if k else network, bound=None) for k in range(count)]
    return [result for result in found if result.ac_feasible]
