"""Unit commitment: its options, and how a run ends."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

import relax
from relax import InputError, Result
from relax.extension import (
    PENALTY,
    GivenStrategy,
    Stop,
    Workers,
    interruptible,
    is_proven,
    recorded,
    require_choice,
    size_of,
    takes_settings,
    worker_count,
)
from ucommit.checker import Audit, audit
from ucommit.dispatch.dispatcher import Dispatch, Dispatcher
from ucommit.dispatch.secure_dispatcher import SecureDispatcher
from ucommit.guard import Checked, certificate_of, sound_bound
from ucommit.io.commitments import Given, read_commitment, with_commitment
from ucommit.io.studies import Source, as_study
from ucommit.model.adequacy import Adequacy
from ucommit.model.dc_outages import DcOutages
from ucommit.model.relaxation import NoSolutionError, Relaxation
from ucommit.model.relaxed_outages import RelaxedOutages
from ucommit.outages import RULES, Outages, under_rules
from ucommit.prices import prices_of
from ucommit.recourse.driver import ScenarioDispatch, ScenarioDriver
from ucommit.reporting import Reporter, Round
from ucommit.search.commitment import Commitment
from ucommit.search.driver import Candidate, Driver
from ucommit.search.explanation import Explanation, explained
from ucommit.search.methods import Choice
from ucommit.search.outage_bound import OutageBound
from ucommit.search.priority import first_plan
from ucommit.search.reweighting import Rule
from ucommit.search.security import Security
from ucommit.search.strategy import CommitmentStrategy, choose_strategy, size_of_study
from ucommit.settings import Settings
from ucommit.study import Flags, Study

#: The guard tests a bound on this many of the checked schedules.
_GUARDED_SCHEDULES = 4


@takes_settings(Settings)
def solve(
    study: Source = "demo",
    *,
    form: Any = "soc",
    method: str = "reweighted",
    n_1: bool = False,
    contingencies: str | None = None,
    penalty: float | None = None,
    unsecurable: str = "penalise",
    corrective: Any = None,
    redispatch_price: ArrayLike | None = None,
    limits: str = "all",
    overload_tolerance: float = 0.0,
    target_gap: float = 0.3,
    weight: float | None = None,
    sigma: float = 1e-3,
    reweighting: Rule | None = None,
    trace_weight: float | None = None,
    starts: int = 0,
    repair: bool = True,
    warm_start: Given | None = None,
    commitment: Given | None = None,
    solver: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    progress: bool = False,
    callback: Callable[[Round], Any] | None = None,
    settings: Settings = Settings(),
    strategy: GivenStrategy | None = None,
) -> Result:
    """Minimise the cost of generation, starts, stops, losses and risk over a study's hours.

    Args:
        study: A :class:`Study`, or anything that :func:`load` accepts.
        form: The network that the commitment is chosen on. ``"soc"``, ``"qc"`` and ``"sdp"`` prove
            a bound, and the linear ``"dc"`` and ``"lac"`` do not. A :class:`relax.Relaxation` of
            your own gives a conditional bound. The dispatch is always exact.
        method: ``"reweighted"``; ``"paper"`` for Algorithm 1 of Bahrami and Wong as published, on
            one SDP over all hours; or ``"milp"`` for a mixed-integer master with network cuts.
        n_1: Add the penalty for violations after each hour's outages.
        contingencies, penalty, unsecurable, corrective, redispatch_price, limits,
            overload_tolerance: As for :func:`relax.scopf`, with ``n_1``. Outages are set aside hour
            by hour.
        target_gap: In percent. Cuts, searches and branching stop once the gap is this small.
        weight, sigma: The paper's ς, in $, and its σ. By default ς suits the costs.
        reweighting: A rule of your own in place of the paper's. It is given the relaxed commitment,
            by hour and unit, and the number of the step from 0. It returns a price on each, in ς.
        trace_weight: With ``"paper"``, its ε on the converters' trace term, in $. By default it is
            that of the paper's (32).
        starts: The number of random first weights to try. With none, all weights start equal.
        repair: Commit other units where an hour has no exact solution.
        warm_start: A commitment to start the search from: a result, a table, or the path of one.
        commitment: Such a commitment, to keep. Only the dispatch is then chosen, and bounded.
        scheduler: The address of a ``dask.distributed`` scheduler, for the exact dispatches.
        solver, workers, seed: As for :func:`relax.opf`. The linear master always goes to HiGHS.
        time_limit: Seconds after which to stop improving. One exact dispatch and its check still
            run, but secure no more hours. A run that has missed its target for lack of work spends
            the time that is left on that.
        progress: Show progress on standard error.
        callback: Called with each :class:`Round`. If it returns True, the run ends as at a time
            limit, with the status ``interrupted``.
        settings: A record of these options and of the thresholds. A keyword overrides its field.
        strategy: That of an earlier run, to repeat it, as for :func:`relax.scopf`.
    """
    if not settings.n_1 and (contingencies, settings.penalty) != (None, None):
        raise InputError("contingencies and penalty need n_1.")
    if not settings.n_1 and settings.unsecurable != "penalise":
        raise InputError("Setting outages aside needs n_1.")
    rules = recorded(settings, RULES)
    if not settings.n_1 and rules != recorded(Settings(), RULES):
        raise InputError(f"These options need n_1: {', '.join(RULES)}.")
    study = under_rules(as_study(study), rules)
    if not study.network.generators.in_service.any():
        raise InputError(
            f"{study.source}: no generator is in service, so there is nothing to commit."
        )
    if settings.n_1 and study.transmission is not None:
        raise InputError(
            f"{study.source}: it has no ac data for n_1. Its own outages are always studied."
        )
    if study.has_recourse and (settings.n_1 or settings.method == "paper" or study.transmission):
        raise InputError(
            f"{study.source}: risk with recourse cannot be combined with n_1, with the method "
            "'paper', or with the flow limits of a dc instance."
        )
    kept, warm = (
        None if own is None else read_commitment(study, own) for own in (commitment, warm_start)
    )
    study = study if kept is None else with_commitment(study, kept)
    outages = None
    if settings.n_1:
        listed = contingencies and str(contingencies)
        outages = Outages(study, listed, _penalty_per_step(study, settings.penalty))
    chosen = choose_strategy(size_of(strategy, size_of_study(study), "branches"), settings)
    reporter = Reporter(study, chosen, outages, progress, callback)
    if kept is not None:
        reporter.facts["commitment"] = ["".join(map(str, hour)) for hour in 1 * kept]
        reporter.notes.append("The commitment is fixed, so the bound holds only for that one.")
    count = worker_count(workers)
    with (
        threadpool_limits(1),
        interruptible(reporter.clock),
        Workers(None, reporter.clock, count, scheduler, reporter.notes) as pool,
    ):
        driver = _driver(reporter, chosen, pool, count)
        try:
            return _run(reporter, driver, warm)
        except NoSolutionError as error:
            proof = {"kind": "no state", "hour": error.hour, "solve": error.refusal.proof}
            return _cannot_serve(reporter, error.hour, proof)


def solved(study: Study, options: Mapping[str, Any]) -> Result:
    """Return a feasible schedule, for a function that cannot go on without one."""
    result = solve(study, **options)
    if not result.ac_feasible:
        raise InputError(f"{study.source}: no schedule was found. {result.message or ''}".strip())
    return result


def solve_strategy(
    study: Source = "demo", *, settings: Settings = Settings(), **options: Any
) -> relax.Strategy:
    """Return the strategy that :func:`solve` would follow with these arguments. Nothing is solved.

    Args:
        options: Those keywords of :func:`solve` that are fields of :class:`Settings`.
    """
    for name in options:
        require_choice("An option of a strategy", name, tuple(vars(settings)))
    return choose_strategy(size_of_study(as_study(study)), settings.replace(**options))


def _penalty_per_step(study: Study, penalty: float | None) -> float | None:
    if study.step_hours == 1:
        return penalty
    return study.step_hours * (PENALTY if penalty is None else penalty)


def _driver(
    reporter: Reporter, strategy: CommitmentStrategy, pool: Workers[None], threads: int
) -> Driver:
    study = reporter.study
    settings = reporter.settings
    relaxation = Relaxation(study, settings, reporter.clock, threads, reporter.tick)
    relaxation.notes = reporter.notes
    relaxation.report = lambda name, plan: reporter.step(name, plan, len(relaxation.pool.idle))

    def examine(dispatch: Dispatch) -> Audit:
        found = audit(study, dispatch.schedule(len(study.network.generators)))
        verdict = "is rejected" if found.violations else f"is feasible at {found.objective:,.2f} $"
        reporter.say(f"... the schedule {verdict}")
        return found

    return (ScenarioDriver if study.has_recourse else Driver)(
        strategy,
        Commitment(relaxation, settings.target_gap / 100, strategy.sifts, strategy.searching),
        Dispatcher(relaxation, pool),
        examine,
        settings.repair,
        reporter.notes,
    )


def _run(reporter: Reporter, driver: Driver, warm: Flags | None) -> Result:
    settings = reporter.settings
    relaxation = driver.relaxation
    commitment = driver.commitment
    reporter.say("... a first schedule, by priority list")
    with reporter.clock.overtime():
        relaxation.start()
        commitment.first = first_plan(relaxation)
    if commitment.first is not None:
        reporter.say(f"... it costs about {commitment.first.value:,.0f} $")
    root = commitment.root()
    if commitment.bound == np.inf and (result := _contradiction(reporter, commitment)):
        return result
    root = root and driver.strong_enough(root)
    if warm is not None:
        commitment.warm = commitment.fixed(relaxation.fleet.legalised_generators(warm))
    choice = Choice(None) if root is None else driver.strategy.method.choose(commitment, root)
    plan = choice.plan or commitment.first or (root and commitment.avoiding(root, ()))
    if plan is None:
        status = "time_limit" if reporter.clock.remaining <= 0 else "failed"
        message = "No binary schedule was found to obey the units' own limits."
        return reporter.result(status, message=message)
    reporter.say("... exact dispatch")
    noted = len(driver.notes)
    best = driver.realise(plan)
    if (
        (rival := commitment.warm)
        and rival.estimate < best.objective
        and (rival.on != plan.on).any()
    ):
        reporter.say("... exact dispatch of the warm start")
        best = best.or_cheaper(driver.realise(rival))
    if np.isinf(best.objective) and settings.repair and commitment.first not in (None, plan):
        reporter.say("... exact dispatch of the first schedule")
        best = best.or_cheaper(driver.realise(commitment.first))
    if np.isinf(best.objective) and settings.repair and root is not None:
        reporter.say("... other commitments")
        best = driver.elsewhere(root, best)

    explanation = outages = None
    if reporter.outages is not None and np.isfinite(best.objective):
        driver.notes[noted:] = [
            f"Before the outages were posed: {note}" for note in driver.notes[noted:]
        ]
        best, explanation, outages = _secured(reporter, driver, reporter.outages, best)
    elif relaxation.proves:
        if driver.is_open(best):
            reporter.say("... narrowing the gap")
        best = driver.close_gap(best)
        if settings.time_limit is not None:
            best = driver.without_work_limits(best, root)
    if best.audit is None:
        return _without_dispatch(reporter, driver, best)

    stop = _stop(driver, best)
    bound = None
    if relaxation.proves and not best.audit.violations:
        with reporter.clock.phase("check"):
            bound = sound_bound(relaxation, commitment.bounds, _checked(driver, best), outages)
    if isinstance(best.dispatch, ScenarioDispatch):
        prices = best.dispatch.mean_prices(relaxation.injections.scenarios.probability)
    else:
        prices = prices_of(relaxation, best)
    return reporter.with_schedule(
        stop, best, bound, prices, choice.ranks, relaxation.fleet, explanation
    )


def _stop(driver: Driver, best: Candidate) -> Stop:
    """Say why the search ended. One that proves no bound has no target to miss."""
    ending = driver.relaxation.budget.ending
    is_done = not driver.is_open(best) if driver.relaxation.proves else ending is Stop.STALLED
    return Stop.STATIONARY if is_done and ending is not Stop.TIME_LIMIT else ending


def _checked(driver: Driver, best: Candidate) -> list[Checked]:
    """Return the schedules for the guard: the result's, and then the cheapest of the others."""
    count = len(driver.relaxation.study.network.generators)
    others = sorted(
        (found for found in driver.feasible if found is not best), key=lambda found: found.objective
    )
    return [
        Checked(found.dispatch.schedules(count), found.audit)
        for found in [best, *others][:_GUARDED_SCHEDULES]
        if found.audit is not None
    ]


def _secured(
    reporter: Reporter, driver: Driver, outages: Outages, plain: Candidate
) -> tuple[Candidate, Explanation, RelaxedOutages | None]:
    """Secure a schedule, have its outages checked, and raise the bound by them."""
    reporter.say("... outages")
    relaxation = driver.relaxation
    settings = reporter.settings
    cuts = relaxation.master.violations
    cuts.price = outages.price
    cuts.separators.append(Adequacy(relaxation.injections, outages))
    cuts.separators.append(DcOutages(relaxation.injections, outages))
    sets_aside = settings.unsecurable == "set-aside"
    dispatcher = SecureDispatcher(
        relaxation, driver.dispatcher.workers, outages, driver.strategy.hourly
    )
    security = Security(driver, dispatcher, sets_aside, reporter.say)
    without_outages = list(driver.commitment.bounds)
    best = security.secured(plain)
    # What was proved meanwhile may have charged for an outage that has since been set aside.
    driver.commitment.bounds = without_outages

    reporter.say("... checking every outage")
    schedule = best.dispatch.schedule(len(outages.study.network.generators))
    schedule = replace(schedule, set_aside=dispatcher.set_aside if sets_aside else None)
    with reporter.clock.phase("check"):
        best = replace(best, audit=audit(outages.study, schedule, outages))
    explanation = explained(cuts, plain, best)
    driver.feasible = [best]
    if not relaxation.proves or np.isinf(best.objective):
        return best, explanation, None
    reporter.say("... the outages in the bound")
    return best, explanation, OutageBound(driver, outages, best).raised()


def _without_dispatch(reporter: Reporter, driver: Driver, best: Candidate) -> Result:
    """Say why no schedule was found. An hour that nothing can serve proves that none exists."""
    status = "time_limit" if reporter.clock.remaining <= 0 else "failed"
    if not (failed := best.dispatch.failed):
        return reporter.result(status, message="No commitment was found that suits every scenario.")
    for hour in failed if is_proven(reporter.settings.form) else ():
        if cut := driver.relaxation.pool.excluding(hour):
            proof = {"kind": "excluded hour", "hour": hour, "cut": cut.proof}
            return _cannot_serve(reporter, hour, proof)

    first = best.dispatch.hours[failed[0]].result
    hours = ", ".join(str(k + 1) for k in failed)
    tried = "and for its repairs" if reporter.settings.repair else "which was not to be repaired"
    message = (
        f"No exact dispatch was found for hour {hours} of the chosen commitment, {tried}. That "
        f"does not prove that there is no schedule. In hour {failed[0] + 1}: {first.message}"
    )
    return reporter.result(status, message=message, shortfalls=first.shortfalls)


def _cannot_serve(reporter: Reporter, hour: int, proof: dict[str, Any]) -> Result:
    """Return the result of a study with an hour, from 0, in which the network's model is empty."""
    alone = relax.opf(reporter.study.network_at(hour + 1))
    is_proved = is_proven(reporter.settings.form)
    subject = "It is proved that the network" if is_proved else "The chosen model of the network"
    message = (
        f"{subject} cannot serve hour {hour + 1}, whatever the units do. {alone.message or ''}"
    )
    return reporter.result(
        "infeasible" if is_proved else "failed",
        proofs={"infeasible": proof if is_proved else None},
        message=message.strip(),
        shortfalls=alone.shortfalls,
    )


def _contradiction(reporter: Reporter, commitment: Commitment) -> Result | None:
    """Return the result of a study whose master has no point, unless unproven cuts make it so."""
    proof = certificate_of(
        commitment.relaxation, max(commitment.bounds, key=lambda bound: bound.value)
    )
    if proof["cuts"] and not is_proven(reporter.settings.form):
        return None
    message = (
        "It is proved that the initial state, ramps, minimum times, reserve and storage targets "
        "contradict one another."
    )
    return reporter.result("infeasible", proofs={"infeasible": proof}, message=message)
