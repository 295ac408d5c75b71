"""Optimal power flow. cvxpy and casadi are slow to import, so each is loaded only when needed."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from relax.convex.relaxations.registry import (
    APPROXIMATIONS,
    is_approximation,
    is_textbook,
    name_of,
    require_relaxation,
)
from relax.defaults import AUTO
from relax.errors import InputError
from relax.intact.warm_start import warm_state
from relax.io.cases import Case
from relax.report.result import Result, as_result
from relax.run.context import running
from relax.run.settings import Settings, keywords_of, takes_settings

if TYPE_CHECKING:
    from relax.convex.relaxations.protocol import Relaxation


@takes_settings(Settings)
def opf(
    network: Case,
    *,
    form: str | Relaxation | Callable[..., Any] = "ac",
    objective: str = "cost",
    bound: str | Relaxation | Callable[..., Any] | None = "soc",
    target_gap: float | None = None,
    recovery: str | None = None,
    recovery_weight: float | None = None,
    max_clique: int | None = None,
    dense: bool = False,
    warm_start: Result | str | os.PathLike[str] | None = None,
    solver: str | None = None,
    workers: int | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    progress: bool = False,
    settings: Settings = Settings(),
) -> Result:
    """Minimise the cost of generation in the intact grid.

    Args:
        network: A :class:`Network`, or anything that :func:`load` accepts.
        form: ``"ac"`` for a local optimum of the exact equations, ``"soc"``, ``"qc"`` or ``"sdp"``
            for a relaxation of them, or ``"dc"`` or ``"lac"`` for a linear approximation, the
            second with voltages and reactive power. Or a :class:`Relaxation` of your own. The
            baselines are ``"soc-textbook"``, ``"qc-textbook"``, ``"sdp-textbook"`` and
            ``"tight-and-cheap"``, here and as ``bound``.
        objective: Instead of ``"cost"``: ``"losses"`` in MW, ``"redispatch"`` for the squared
            distance from the file's outputs, or ``"voltage"`` for that of the voltages from 1 pu.
        bound: The relaxation that proves the ac form's lower bound: ``"soc"``, ``"qc"``, ``"sdp"``
            or ``"none"``. One of your own gives ``conditional_bound``, beside the SOC's bound.
        target_gap: In percent. While the gap is larger, go on to the SDP and then to bound
            tightening, until the time limit or, without one, for 300 nominal seconds of work.
        recovery: A penalty that favours rank one in a second solve of the relaxation: ``"loss"``,
            ``"reactive"`` or ``"trace"``. The ac form starts an exact solve from its point.
        recovery_weight: That penalty's weight. The default suits the case's costs.
        max_clique: The largest SDP block, in buses. Smaller is faster and weaker.
        dense: One SDP block per island, for teaching on small cases.
        warm_start: A result, or its path, for the ac form to start from. It may be of the same grid
            with more elements or fewer.
        solver: A cvxpy solver's name. By default MOSEK if it is licensed, else Clarabel.
        workers: Threads for bound tightening. By default, one per core.
        time_limit: In seconds.
        seed: For the random starts that a tiny grid gets while its gap is above 0.5 %.
        progress: Show progress on standard error.
        settings: A record of these options and of the thresholds. A keyword overrides its field.
    """
    settings = settings.replace(bound="soc") if settings.bound == AUTO else settings
    _require_consistent(settings)
    if warm_start is not None and settings.form != "ac":
        raise InputError("warm_start needs the ac form, as a convex model has no use for one.")
    with running("opf", network, settings, keywords_of(opf), progress, workers) as run:
        run.record(form=name_of(settings.form), bound=name_of(settings.bound))
        if settings.form != "ac":
            from relax.intact.relaxed_form import solve_relaxed

            return solve_relaxed(run)
        warm = None
        if warm_start is not None:
            warm = warm_state(run.circuit, as_result(warm_start))
            run.notes.append("Started from an earlier result.")
        if settings.bound == "none":
            from relax.intact.exact_form import solve_without_bound

            return solve_without_bound(run, warm=warm)
        from relax.intact.bounded_form import solve_with_bound

        return solve_with_bound(run, warm)


def _require_consistent(settings: Settings) -> None:
    require_relaxation("form", settings.form, "ac", *APPROXIMATIONS)
    require_relaxation("bound", settings.bound, "none")
    is_exact = settings.form == "ac"
    has_bound = settings.bound != "none"
    has_relaxation = has_bound if is_exact else not is_approximation(settings.form)
    if settings.recovery != "none" and not has_relaxation:
        raise InputError("recovery needs a relaxation, as the form or as the bound.")
    if settings.recovery_weight is not None and settings.recovery == "none":
        raise InputError("recovery_weight needs a recovery penalty to weigh.")
    if settings.target_gap is not None and is_textbook(settings.bound):
        raise InputError("target_gap would go beyond a textbook relaxation. Choose one of the two.")
    if settings.target_gap is not None and not (is_exact and has_bound):
        raise InputError("target_gap needs the ac form and a bound, as the gap lies between them.")
