"""Build a convex model without solving it."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from relax.blocks.injection import Injection, drawing, drawn_by
from relax.blocks.intact import Block
from relax.convex.model import ConvexModel
from relax.convex.relaxations.protocol import Relaxation
from relax.convex.relaxations.registry import APPROXIMATIONS, name_of, require_relaxation
from relax.errors import InputError
from relax.intact.convex import relaxation_of
from relax.io.cases import Case, as_network
from relax.io.contingencies import Contingencies
from relax.network.corrective import CorrectiveChoice
from relax.report.result import Result, as_result
from relax.results.schema import RELAXED_SCOPF
from relax.run.context import Run
from relax.run.settings import Settings, keywords_of, takes_settings

#: The options of the intact grid's model, as a result records them.
_INTACT = ("form", "max_clique", "dense", "solver", "time_limit")


@takes_settings(Settings)
def formulate(
    network: Case,
    form: str | Relaxation | Callable[..., Any] = "soc",
    *,
    max_clique: int | None = None,
    dense: bool = False,
    injection: Injection | None = None,
    largest_injection: ArrayLike | None = None,
    contingencies: Contingencies = None,
    at: Result | str | os.PathLike[str] | None = None,
    penalty: float | None = None,
    corrective: CorrectiveChoice = None,
    redispatch_price: ArrayLike | None = None,
    limits: str = "all",
    overload_tolerance: float = 0.0,
    settings: Settings = Settings(),
) -> Block:
    """Build a convex model of the intact grid, and of its state after some outages.

    Args:
        network: A :class:`Network`, or anything that :func:`load` accepts.
        form: ``"soc"``, ``"qc"``, ``"sdp"``, a :class:`Relaxation` of your own or, without
            contingencies, ``"dc"`` or ``"lac"``.
        injection: Power fed in by devices of your own, in per unit: an expression for the active
            power at each bus and then at each dc bus, and one for the reactive power at each bus.
        largest_injection: The most apparent power that those feed in or take out, in per unit, at
            each bus and then at each dc bus. It is not enforced. A proof needs it only where a
            branch has next to no impedance and no rating.
        contingencies: As for :func:`scopf`, but by default there are none. Each gets a relaxed
            state in ``block.states``.
        at: A result with a feasible dispatch, or its path. The cheaper it is, the narrower are the
            ranges of the outage states. By default :func:`scopf` is run to find one.
        max_clique, dense, settings: As for :func:`opf`.
        penalty, corrective, redispatch_price, limits, overload_tolerance: As for :func:`scopf`.
    """
    if settings.form == "ac" and form != "ac":
        settings = settings.replace(form=form)
    if contingencies is not None:
        if injection is not None:
            raise InputError("A block with contingencies cannot have an injection.")
        return _with_outages(network, contingencies, at, settings)
    if at is not None or penalty is not None or corrective:
        raise InputError("at, penalty and corrective need contingencies.")
    require_relaxation("form", settings.form, *APPROXIMATIONS)
    intact = Settings(**{name: getattr(settings, name) for name in (*_INTACT, "proof")})
    run = Run("opf", network, intact, _INTACT)
    run.record(form=name_of(settings.form))
    drawn = 0.0 if injection is None else drawn_by(run.circuit, injection)
    circuit = run.circuit if largest_injection is None else drawing(run.circuit, largest_injection)
    convex = ConvexModel.of(circuit, relaxation_of(run, settings.form), drawn)
    return Block(run, convex, injection is not None)


def _with_outages(case: Case, contingencies: Contingencies, at: Any, settings: Settings) -> Block:
    from relax.blocks.secure import secure_block
    from relax.circuit.response import Policy
    from relax.contingency.evaluation import ContingencyEvaluator
    from relax.contingency.workers import outage_workers
    from relax.problems.scopf import scopf

    require_relaxation("form", settings.form)
    network = as_network(case)
    if at is None:
        at = scopf(network, contingencies=contingencies, bound=None, master="ac", settings=settings)
    run = Run(RELAXED_SCOPF, network, settings, (*keywords_of(formulate), "solver", "time_limit"))
    run.record(form=name_of(settings.form))
    with threadpool_limits(1), outage_workers(run, contingencies, Policy(), 1, None) as pool:
        return secure_block(run, ContingencyEvaluator(pool, settings=run.settings), as_result(at))
