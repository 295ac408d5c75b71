"""Security-constrained optimal power flow: its options."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from relax.circuit.response import Policy
from relax.contingency.evaluation import ContingencyEvaluator
from relax.contingency.filters import Candidates, ContingencyFilter, as_filter
from relax.contingency.workers import engine_for, outage_workers
from relax.convex.relaxations.registry import is_proven, is_textbook, name_of, require_relaxation
from relax.defaults import AUTO, SET_ASIDE
from relax.errors import InputError, require_choice
from relax.io.cases import Case
from relax.io.contingencies import Contingencies, select_outages
from relax.network.corrective import CorrectiveChoice
from relax.report.result import Result, as_result
from relax.run.callback import Callback
from relax.run.checkpoint import NO_CHECKPOINT, Journal
from relax.run.context import Run, running
from relax.run.parts import part_name
from relax.run.settings import Settings, keywords_of, takes_settings
from relax.run.strategy import GivenStrategy, Strategy, size_of
from relax.secure.cuts.protocol import CutGenerator
from relax.secure.masters.protocol import Master
from relax.secure.masters.registry import BLOCK, block_model, kind_of_master, master_name
from relax.secure.methods import Method, as_method
from relax.secure.recipe import solve_secure
from relax.secure.rounds import Round
from relax.secure.strategy import SecureStrategy, choose_strategy, size_of_run

if TYPE_CHECKING:
    from relax.blocks.intact import Block
    from relax.convex.relaxations.protocol import Relaxation


@takes_settings(Settings)
def scopf(
    network: Case = "demo",
    *,
    method: str | Method = "benders",
    master: str | Block | Relaxation | Master | Callable[..., Any] = "auto",
    cuts: str | CutGenerator | Callable[..., Any] = "auto",
    compress: bool = True,
    bound: str | Relaxation | Callable[..., Any] | None = "auto",
    target_gap: float | None = None,
    delta_range: tuple[float, float] | None = None,
    contingencies: Contingencies = None,
    penalty: float | None = None,
    unsecurable: str = "penalise",
    objective: str = "cost",
    corrective: CorrectiveChoice = None,
    redispatch_price: ArrayLike | None = None,
    limits: str = "all",
    overload_tolerance: float = 0.0,
    filter: str | ContingencyFilter | Callable[[Candidates], Any] = "auto",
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
    callback: Callable[[Round], Any] | None = None,
    settings: Settings = Settings(),
    strategy: GivenStrategy | None = None,
) -> Result:
    """Minimise the cost of generation plus the penalty for violations after outages.

    The intact state's limits are hard. After an outage, the controls respond by the rules in
    ``docs/security.md`` and the limits are soft.

    Args:
        network: A :class:`Network`, or anything that :func:`load` accepts.
        method: ``"benders"``; ``"direct"`` for all outages in one model, on small cases;
            ``"ptdf"`` for the cutting planes of Mohy-ud-din et al.; or ``"compressed"`` for the
            iterative method of Platbrood et al. Or an object with its own options:
            :class:`Benders`, :class:`Direct`, :class:`Ptdf` or :class:`Compressed`.
        master: The first Benders master, ``"soc"``, ``"qc"``, ``"sdp"`` or the exact ``"ac"``. Or
            a :class:`Master` or a :class:`Relaxation` of your own, or a :class:`Block` of the same
            network. Constraints that are added to a block only shape its proposals. ``"auto"`` is
            ``"ac"`` with sparse cuts, and else ``"soc"``.
        cuts: ``"renew"`` the Benders cuts at each point, or ``"keep"`` every one, as Waseem and
            Manshadi do. ``"sparse"`` renews them in a form that suits large grids. Or a
            :class:`CutGenerator` of your own. ``"auto"`` is ``"sparse"`` above 400 nodes, unless
            another master than the exact one is given, and else ``"renew"``.
        compress: False gives the ``compressed`` method whole outage states.
        bound: The relaxation that proves the lower bound: ``"soc"``, ``"qc"``, ``"sdp"`` or
            ``"none"``. ``"auto"`` starts with the SOC one, and uses the SDP wherever that is
            affordable. One of your own gives ``conditional_bound``, beside the SOC's bound.
        target_gap: In percent. Go on with the bound until the gap is this small, or until the time
            limit. Without one, that further work ends after 300 nominal seconds.
        delta_range: Two figures in MW. Also give the bound that holds if each outage's AGC signal
            stays in this range around its value at the dispatch.
        contingencies: Kinds such as ``"branches,converters"``, a CSV, ``.con`` or change table
            file, or a list of :class:`Outage`. By default the case's own list, or else ``"all"``.
        penalty: In $/h per MVA of violation. By default 5000, or a GO case's official objective.
            With ``"set-aside"`` the default is at most 300 times a typical marginal cost.
        unsecurable: ``"penalise"`` the outages that cannot be secured like all others. Or
            ``"set-aside"`` as few as possible, and secure the rest at least cost. The objective,
            the bound and the gap are then those of the outages that are kept.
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
            Or a :class:`ContingencyFilter` of your own. All are still checked. By default it is
            ``"violated"`` on large cases.
        ranking: The static order of outages: ``"utilisation"``, ``"capacity"`` or ``"impedance"``.
        top_fraction: The fraction that the ``top`` and ``severity`` filters take.
        warm_start: A result, or its path, whose dispatch to start from. It may be of the same grid
            with more elements or fewer.
        checkpoint: A folder in which the steps of the search are saved. If it is stopped, the
            same call goes on from there, and ends as an unbroken one does.
        engine: The power flow: ``"batched"``, ``"plain"``, or ``"auto"`` for the first on all but
            small jobs.
        workers: Local cores to use. By default, all.
        scheduler: The address of a ``dask.distributed`` scheduler to use instead.
        max_clique, solver, seed: As for :func:`opf`.
        time_limit: Seconds after which to stop improving. The final check still runs.
        progress: Show progress on standard error.
        callback: Called with each :class:`Round`. If it returns True, the run ends as at a time
            limit, with the status ``interrupted``.
        settings: A record of these options and of the thresholds. A keyword overrides its field.
        strategy: That of an earlier run, to repeat it: a :class:`Strategy`, a result's
            ``provenance["strategy"]``, or the result or its path. It takes the place of
            ``settings``, so keywords override it.
    """
    _require_consistent(settings)
    earlier = None if warm_start is None else as_result(warm_start)
    with (
        running("scopf", network, settings, keywords_of(scopf), progress, workers) as run,
        outage_workers(run, contingencies, Policy(), workers, scheduler) as pool,
    ):
        if settings.unsecurable == SET_ASIDE and run.has_go_objective:
            raise InputError(
                "GO's objective makes each violation a choice, so no outage can be set aside. Give "
                "a penalty to use the usual objective."
            )
        size = size_of(strategy, size_of_run(run, len(pool.resident.outages)), "discrete controls")
        chosen = choose_strategy(size, settings.replace(engine=run.settings.engine))
        _record(run, chosen)
        evaluator = ContingencyEvaluator(pool, run.progress.outages, run.settings)
        changes_load = any(outage.load_changes for outage in evaluator.outages)
        if changes_load and part_name(chosen.method) in ("ptdf", "compressed"):
            raise InputError("A change of load needs the method 'benders' or 'direct'.")
        if hasattr(chosen.method, "require_suitable"):
            chosen.method.require_suitable(evaluator)
        if kind_of_master(chosen.first_master) == BLOCK:
            block_model(run, chosen.first_master)
        watcher = Callback(callback, run.clock, run.notes)
        journal = NO_CHECKPOINT if checkpoint is None else Journal(run, checkpoint)
        return solve_secure(run, evaluator, chosen, earlier, journal, watcher)


def scopf_strategy(
    network: Case = "demo",
    *,
    contingencies: Contingencies = None,
    settings: Settings = Settings(),
    **options: Any,
) -> Strategy:
    """Return the strategy that :func:`scopf` would follow with these arguments. Nothing is solved.

    Args:
        options: Those keywords of :func:`scopf` that are fields of :class:`Settings`.
    """
    for name in options:
        require_choice("An option of a strategy", name, keywords_of(scopf))
    settings = settings.replace(**options)
    _require_consistent(settings)
    run = Run("scopf", network, settings, keywords_of(scopf))
    count = len(select_outages(run.network, contingencies, may_change_load=True)[0])
    settings = settings.replace(engine=engine_for(run, count))
    return choose_strategy(size_of_run(run, count), settings)


def _record(run: Run, strategy: SecureStrategy) -> None:
    method = strategy.method
    run.strategy = strategy.to_data()
    run.resolve(filter=strategy.filter)
    run.record(
        method=part_name(method),
        master=master_name(strategy.first_master),
        cuts=part_name(getattr(method, "cuts", "renew")),
        compress=getattr(method, "compress", True),
        filter=part_name(strategy.filter),
        bound=name_of(run.settings.bound),
    )
    given = run.settings.master
    if strategy.first_master is not given and not isinstance(given, str):
        run.notes.append(
            f"The {part_name(method)} method has no first master, so yours was not used."
        )


def _require_consistent(settings: Settings) -> None:
    require_relaxation("bound", settings.bound, AUTO, "none")
    if is_textbook(settings.bound):
        raise InputError("A textbook relaxation bounds only opf, as it has no outages.")
    if settings.master != "auto":
        kind_of_master(settings.master)
    as_method(settings)
    if settings.filter != "auto":
        as_filter(settings.filter, settings.top_fraction)
    if settings.bound == "none":
        if settings.target_gap or settings.delta_range:
            raise InputError("target_gap and delta_range need a bound to work on.")
    elif settings.delta_range and settings.bound != AUTO and not is_proven(settings.bound):
        raise InputError(
            "delta_range and a relaxation of your own each give the conditional bound. Choose one."
        )
