"""Unit commitment: its options, and how a run ends."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import relax
from relax import InputError, Result
from relax.extension import (
    Workers,
    interruptible,
    is_proven,
    takes_settings,
    worker_count,
)
from ucommit.checker import Audit, audit, hourly_settings
from ucommit.guard import Checked, certificate_of, sound_bound
from ucommit.io.studies import Source, as_study
from ucommit.model.outage_cuts import OutageProblems
from ucommit.model.relaxation import NoSolutionError, Relaxation
from ucommit.reporting import Record, Round
from ucommit.search.chooser import Chooser
from ucommit.search.commitment import Commitment
from ucommit.search.dispatch import Dispatch, Dispatcher
from ucommit.search.driver import Candidate, Driver
from ucommit.search.priority import first_plan
from ucommit.search.reweighting import Reweighting
from ucommit.search.security import Security
from ucommit.settings import Settings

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
    target_gap: float = 0.3,
    weight: float | None = None,
    sigma: float = 1e-3,
    trace_weight: float | None = None,
    starts: int = 0,
    repair: bool = True,
    solver: str | None = None,
    workers: int | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    progress: bool = False,
    callback: Callable[[Round], Any] | None = None,
    settings: Settings = Settings(),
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
        contingencies, penalty, unsecurable: As for :func:`relax.scopf`, with ``n_1``. Outages are
            set aside hour by hour.
        target_gap: In percent. Cuts, searches and branching stop once the gap is this small.
        weight, sigma: The paper's ς, in $, and its σ. By default ς suits the costs.
        trace_weight: With ``"paper"``, its ε on the converters' trace term, in $. By default it is
            that of the paper's (32).
        starts: The number of random first weights to try. With none, all weights start equal.
        repair: Commit other units where an hour has no exact solution.
        solver, workers, seed: As for :func:`relax.opf`. The linear master always goes to HiGHS.
        time_limit: Seconds after which to stop improving. One exact dispatch and its check still
            run, but secure no more hours.
        progress: Show progress on standard error.
        callback: Called with each :class:`Round`. If it returns True, the run ends as at a time
            limit, with the status ``interrupted``.
        settings: A record of these options and of the thresholds. A keyword overrides its field.
    """
    if not settings.n_1 and (contingencies, settings.penalty) != (None, None):
        raise InputError("contingencies and penalty need n_1.")
    if not settings.n_1 and settings.unsecurable != "penalise":
        raise InputError("Setting outages aside needs n_1.")
    study = as_study(study)
    if not study.network.generators.in_service.any():
        raise InputError(
            f"{study.source}: no generator is in service, so there is nothing to commit."
        )
    security = None
    if settings.n_1:
        security = {
            "contingencies": contingencies and str(contingencies),
            "penalty": settings.penalty,
        }
    record = Record(study, settings, security, progress, callback)
    count = worker_count(workers)
    with (
        threadpool_limits(1),
        interruptible(record.clock),
        Workers(None, record.clock, count, notes=record.notes) as pool,
    ):
        driver = _driver(record, pool)
        try:
            return _run(record, driver)
        except NoSolutionError as error:
            proof = {"kind": "no state", "hour": error.hour, "solve": error.refusal.proof}
            return _cannot_serve(record, error.hour, proof)


def _driver(record: Record, pool: Workers[None]) -> Driver:
    study = record.study
    settings = record.settings
    relaxation = Relaxation(study, settings, record.clock, pool.count, record.tick)
    relaxation.notes = record.notes
    relaxation.report = lambda name, plan: record.step(name, plan, len(relaxation.pool.idle))

    def examine(dispatch: Dispatch) -> Audit:
        found = audit(study, dispatch.schedule(len(study.network.generators)), record.security)
        verdict = "is rejected" if found.violations else f"is feasible at {found.objective:,.2f} $"
        record.say(f"... the schedule {verdict}")
        return found

    as_published = settings.method == "paper"
    reweighting = Reweighting(settings.weight, settings.sigma, as_published, settings.effort)
    return Driver(
        Commitment(relaxation, reweighting, settings.target_gap / 100),
        Dispatcher(relaxation, _hourly_options(record), pool),
        examine,
        settings.repair,
        record.notes,
    )


def _hourly_options(record: Record, **changes: Any) -> dict[str, Any] | None:
    """Return the options of each hour's :func:`relax.scopf`, if outages count."""
    if record.security is None:
        return None
    return record.security | {"settings": hourly_settings(record.study)} | changes


def _run(record: Record, driver: Driver) -> Result:
    settings = record.settings
    relaxation = driver.relaxation
    commitment = driver.commitment
    chooser = Chooser(commitment, settings, record.notes)
    record.say("... a first schedule, by priority list")
    with record.clock.overtime():
        relaxation.start()
        commitment.first = first_plan(relaxation)
    if commitment.first is not None:
        record.say(f"... it costs about {commitment.first.value:,.0f} $")
    root = commitment.root()
    if commitment.bound == np.inf and (result := _contradiction(record, commitment)):
        return result
    if (plan := chooser.best(root)) is None:
        status = "time_limit" if record.clock.remaining <= 0 else "failed"
        message = "No binary schedule was found to obey the units' own limits."
        return record.result(status, message=message)
    record.say("... exact dispatch")
    best = driver.realise(plan)
    if np.isinf(best.objective) and settings.repair and commitment.first not in (None, plan):
        record.say("... exact dispatch of the first schedule")
        best = best.or_cheaper(driver.realise(commitment.first))
    if np.isinf(best.objective) and settings.repair and root is not None:
        record.say("... other commitments")
        best = driver.elsewhere(root, best)

    outages = None
    if record.security is not None:
        best, outages = _secured(record, driver, chooser, best)
    elif relaxation.proves:
        if driver.is_open(best):
            record.say("... narrowing the gap")
        best = driver.close_gap(best, may_use_sdp=settings.form == "soc")
    if best.audit is None:
        return _without_dispatch(record, driver, best)

    status = "time_limit" if record.clock.remaining <= 0 else "solved"
    bound = None
    if relaxation.proves and not best.audit.violations:
        with record.clock.phase("check"):
            bound = sound_bound(relaxation, commitment.bounds, _checked(driver, best), outages)
    return record.with_schedule(status, best, bound, chooser.ranks(plan), relaxation.fleet)


def _checked(driver: Driver, best: Candidate) -> list[Checked]:
    """Return the schedules for the guard: the result's, and then the cheapest of the others."""
    count = len(driver.relaxation.study.network.generators)
    others = sorted(
        (own for own in driver.feasible if own is not best), key=lambda own: own.objective
    )
    return [
        Checked(own.dispatch.schedule(count), own.audit)
        for own in [best, *others][:_GUARDED_SCHEDULES]
        if own.audit is not None
    ]


def _secured(
    record: Record, driver: Driver, chooser: Chooser, unsecured: Candidate
) -> tuple[Candidate, OutageProblems | None]:
    """Return the schedule with its outages, and the subproblems whose cuts the bound may use."""
    record.say("... outages")
    commitment = driver.commitment
    without_outages = list(commitment.bounds)
    security = Security(driver, record.security or {}, chooser.binary)
    best = security.secured(unsecured)
    if record.settings.unsecurable == "set-aside":
        record.say("... setting outages aside")
        # An outage that is set aside costs nothing, so its cuts do not hold.
        commitment.bounds = without_outages
        return _with_outages_set_aside(record, driver, unsecured, best), None
    return security.bounded(best), security.problems


def _with_outages_set_aside(
    record: Record, driver: Driver, unsecured: Candidate, best: Candidate
) -> Candidate:
    """Dispatch both plans again. Return the one that sets fewer aside, or else the cheaper."""
    # Every hour must have the penalty that the schedule is checked with.
    settings = hourly_settings(record.study).replace(
        set_aside=relax.SetAsideSettings(penalty_ratio=0)
    )
    options = _hourly_options(record, unsecurable="set-aside", settings=settings)
    dispatcher = Dispatcher(driver.relaxation, options, driver.dispatcher.workers)
    distinct = {own.plan.on.tobytes(): own.plan for own in (best, unsecured)}.values()
    candidates = [
        replace(driver, dispatcher=dispatcher).realise(plan)
        for plan in distinct
        if record.clock.remaining > 0
    ]
    candidates += [best] * (not candidates or record.clock.remaining <= 0)
    return min(candidates, key=lambda own: (own.insecure, own.objective))


def _without_dispatch(record: Record, driver: Driver, best: Candidate) -> Result:
    """Say why no schedule was found. An hour that nothing can serve proves that none exists."""
    failed = best.dispatch.failed
    for hour in failed if is_proven(record.settings.form) else ():
        if cut := driver.relaxation.pool.excluding(hour):
            proof = {"kind": "excluded hour", "hour": hour, "cut": cut.proof}
            return _cannot_serve(record, hour, proof)

    first = best.dispatch.hours[failed[0]].result
    hours = ", ".join(str(k + 1) for k in failed)
    tried = "and for its repairs" if record.settings.repair else "which was not to be repaired"
    message = (
        f"No exact dispatch was found for hour {hours} of the chosen commitment, {tried}. That "
        f"does not prove that there is no schedule. In hour {failed[0] + 1}: {first.message}"
    )
    status = "time_limit" if record.clock.remaining <= 0 else "failed"
    return record.result(status, message=message, shortfalls=first.shortfalls)


def _cannot_serve(record: Record, hour: int, proof: dict[str, Any]) -> Result:
    """Return the result of a study with an hour, from 0, in which the network's model is empty."""
    alone = relax.opf(record.study.network_at(hour + 1))
    is_proved = is_proven(record.settings.form)
    subject = "It is proved that the network" if is_proved else "The chosen model of the network"
    message = (
        f"{subject} cannot serve hour {hour + 1}, whatever the units do. {alone.message or ''}"
    )
    return record.result(
        "infeasible" if is_proved else "failed",
        proofs={"infeasible": proof if is_proved else None},
        message=message.strip(),
        shortfalls=alone.shortfalls,
    )


def _contradiction(record: Record, commitment: Commitment) -> Result | None:
    """Return the result of a study whose master has no point, unless unproven cuts make it so."""
    proof = certificate_of(commitment.relaxation, max(commitment.bounds, key=lambda own: own.value))
    if proof["cuts"] and not is_proven(record.settings.form):
        return None
    message = (
        "It is proved that the initial state, ramps, minimum times, reserve and storage targets "
        "contradict one another."
    )
    return record.result("infeasible", proofs={"infeasible": proof}, message=message)
