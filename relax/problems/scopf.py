"""Security-constrained optimal power flow: its options."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from relax.errors import InputError, require_choice, require_positive
from relax.io.cases import Case
from relax.io.contingencies import Contingencies
from relax.network.corrective import CorrectiveChoice, corrective_limits
from relax.network.response import Policy
from relax.problems.options import BOUNDS, TIGHTENING_SECONDS, require_clique_options, require_seed
from relax.problems.outage_work import outage_workers
from relax.problems.run import running
from relax.problems.secure_dispatch import SecureDispatch
from relax.results.files import as_result
from relax.results.result import Result
from relax.security.assessment import Assessor
from relax.security.filters import Filter

if TYPE_CHECKING:
    from relax.problems.formulate import Block

METHODS = ("benders", "direct", "ptdf", "compressed")
MASTERS = ("soc", "sdp", "ac")
#: The most nodes, over all states, that the direct method will put in one model.
_DIRECT_NODES = 200_000
#: Beyond this many, solving every outage in every round would take most of the time.
_FILTERED_NODES = 20_000_000


def scopf(
    network: Case = "demo",
    *,
    method: str = "benders",
    master: str | Block = "soc",
    cuts: str = "renew",
    compress: bool = True,
    bound: str | None = "soc",
    target_gap: float | None = None,
    delta_range: tuple[float, float] | None = None,
    contingencies: Contingencies = None,
    penalty: float | None = None,
    objective: str = "cost",
    corrective: CorrectiveChoice = None,
    redispatch_price: ArrayLike | None = None,
    limits: str = "all",
    overload_tolerance: float = 0.0,
    filter: str = "auto",
    ranking: str = "utilisation",
    top_fraction: float = 0.2,
    warm_start: Result | str | os.PathLike[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    engine: str = "auto",
    workers: int | None = None,
    scheduler: str | None = None,
    max_clique: int | None = None,
    solver: str | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Result:
    """Minimise the cost of generation plus the penalty for violations after outages.

    The intact state's limits are hard. After an outage, the controls respond by the rules in
    ``docs/security.md`` and the limits are soft.

    Args:
        network: A :class:`Network`, or anything that :func:`load` accepts.
        method: ``"benders"``; ``"direct"`` for all outages in one model, on small cases;
            ``"ptdf"`` for the cutting planes of Mohy-ud-din et al.; or ``"compressed"`` for the
            iterative method of Platbrood et al.
        master: The first Benders master, ``"soc"``, ``"sdp"`` or ``"ac"``. The last is exact. Or
            a :class:`Block` of the same network, with constraints of your own added.
        cuts: ``"renew"`` the Benders cuts at each point, or ``"keep"`` every one, as Waseem and
            Manshadi do.
        compress: False gives the ``compressed`` method whole outage states.
        bound: The relaxation that proves the lower bound: ``"soc"``, ``"sdp"`` or ``"none"``.
        target_gap: In percent. Work on the bound until the gap is this small, or until the time
            limit, which then defaults to 300 s after the dispatch is found.
        delta_range: Two figures in MW. Also give the bound that holds if each outage's AGC signal
            stays in this range around its value at the dispatch.
        contingencies: Kinds such as ``"branches,converters"``, a CSV, ``.con`` or change table
            file, or a list of :class:`Outage`. By default the case's own list, or else ``"all"``.
        penalty: In $/h per MVA of violation. By default 5000, or a GO case's official objective.
        objective: As for :func:`opf`. Prices and the penalty are then in its unit.
        corrective: The controls that may move after an outage: ``"converters"``,
            ``"generators"``, ``"taps"``, ``"shifts"`` and ``"shunts"``. A mapping gives the largest
            move of each, as one number or one per row, in MW, Mvar, pu of ratio or degrees.
        redispatch_price: In $/MWh, for corrective moves of generators: one number, or a pair for
            up and down, each a number or one per generator. An outage's weight multiplies it.
        limits: ``"flows"`` leaves out the ac voltage limits after outages.
        overload_tolerance: In percent. Raises every rating after an outage by this much.
        filter: Work on some outages first, and add the others only once they are found violated:
            ``"none"``, ``"violated"``, ``"top"``, ``"severity"``, ``"dominance"`` or ``"worst"``.
            All are still checked. By default it is ``"violated"`` on large cases.
        ranking: The static order of outages: ``"utilisation"``, ``"capacity"`` or ``"impedance"``.
        top_fraction: The fraction that the ``top`` and ``severity`` filters take.
        warm_start: A result for the same grid, or its path, whose dispatch to start from.
        checkpoint: A folder in which the best point is saved each round. The same call goes on
            from there if it was stopped.
        engine: The power flow: ``"batched"``, ``"plain"``, or ``"auto"`` for the first on all but
            the smallest lists.
        workers: Local cores to use. By default, all.
        scheduler: The address of a ``dask.distributed`` scheduler to use instead.
        max_clique, solver, seed: As for :func:`opf`.
        time_limit: Seconds after which to stop improving. The final check still runs.
        progress: Show progress on standard error.
    """
    own = master if hasattr(master, "constraints") and not isinstance(master, str) else None
    options: dict[str, Any] = {
        "method": method,
        "master": ("own" if own else master) if method == "benders" else "ac",
        "cuts": cuts,
        "compress": compress,
        "bound": bound or "none",
        "target_gap": target_gap,
        "delta_range": None if delta_range is None else _numbers(delta_range, "delta_range"),
        "penalty": penalty,
        "objective": objective,
        "corrective": corrective_limits(corrective),
        "redispatch_price": _prices(redispatch_price),
        "limits": limits,
        "overload_tolerance": overload_tolerance,
        "filter": filter,
        "ranking": ranking,
        "top_fraction": top_fraction,
        "max_clique": max_clique,
        "solver": solver,
        "time_limit": time_limit,
        "seed": require_seed(seed),
    }
    if own is None:
        require_choice("master", str(master), MASTERS)
    _require_options(options)
    chosen = Filter("none" if filter == "auto" else filter, ranking, top_fraction)
    earlier = None if warm_start is None else as_result(warm_start)
    with (
        running("scopf", network, options, progress, workers) as run,
        outage_workers(run, contingencies, Policy(), engine, workers, scheduler) as pool,
    ):
        count, nodes = len(pool.resident.outages), len(run.circuit.nodes)
        if method == "direct" and count * nodes > _DIRECT_NODES:
            raise InputError(
                f"{count} outages of {nodes} nodes are too many for the direct method, which takes "
                f"{_DIRECT_NODES} nodes in all. Use the benders method."
            )
        if filter == "auto":
            chosen = replace(chosen, kind="violated" if count * nodes > _FILTERED_NODES else "none")
            options["filter"] = chosen.kind
        problem = SecureDispatch(run, Assessor(pool, run.progress.outages), checkpoint, own)
        return problem.solve(chosen, earlier, TIGHTENING_SECONDS if time_limit is None else None)


def _require_options(options: dict[str, Any]) -> None:
    require_choice("method", options["method"], METHODS)
    require_choice("cuts", options["cuts"], ("renew", "keep"))
    require_choice("bound", options["bound"], BOUNDS)
    require_clique_options(options["max_clique"], dense=False)
    if options["cuts"] == "keep" and options["method"] != "benders":
        raise InputError("Keeping every cut is a variant of the benders method alone.")
    if not options["compress"] and options["method"] != "compressed":
        raise InputError("Only the compressed method has a compression to turn off.")
    if options["target_gap"] is not None:
        require_positive("The target gap", options["target_gap"])
    if (ends := options["delta_range"]) is not None and not (
        np.shape(ends) == (2,) and -np.inf < ends[0] <= 0 <= ends[1] < np.inf
    ):
        raise InputError(f"delta_range is two figures in MW, on either side of 0, not {ends}.")
    if options["bound"] == "none" and (options["target_gap"] or ends):
        raise InputError("target_gap and delta_range need a bound to work on.")


def _prices(given: Any) -> Any:
    """Return prices in a form that JSON can hold."""
    if given is None:
        return None
    name = "The redispatch price"
    return (
        [_numbers(own, name) for own in given]
        if isinstance(given, tuple | list)
        else _numbers(given, name)
    )


def _numbers(given: Any, name: str) -> Any:
    try:
        return np.asarray(given, float).tolist()
    except (TypeError, ValueError):
        raise InputError(f"{name} must be made of numbers, not {given!r}.") from None
