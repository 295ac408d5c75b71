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
from ucommit.checker import Audit, audit
from ucommit.io.studies import Source, as_study
from ucommit.model.relaxation import NoSolutionError, Plan, Relaxation
from ucommit.proof import sound_bound
from ucommit.reporting import Record, Round
from ucommit.search.dispatch import Dispatch, Dispatcher
from ucommit.search.driver import Candidate, Driver
from ucommit.search.reweighting import Reweighting
from ucommit.settings import Settings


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
        method: ``"reweighted"``; ``"paper"`` for Algorithm 1 of Bahrami and Wong as published; or
            ``"milp"`` for a mixed-integer master with network cuts.
        n_1: Add the penalty for violations after each hour's outages.
        contingencies, penalty, unsecurable: As for :func:`relax.scopf`, with ``n_1``. Outages are
            set aside hour by hour.
        target_gap: In percent. Cuts, local changes and branching stop once the gap is this small.
        weight, sigma: The paper's ς, in $, and its σ. By default ς suits the costs.
        starts: The number of random first weights to try. With none, all weights start equal.
        repair: Commit other units where an hour has no exact solution.
        solver, workers, seed: As for :func:`relax.opf`.
        time_limit: Seconds after which to stop improving. The exact dispatch still runs.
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
            hour = relax.opf(study.network_at(error.hour + 1))
            is_proved = is_proven(settings.form)
            subject = (
                "It is proved that the network" if is_proved else "The chosen model of the network"
            )
            message = (
                f"{subject} cannot serve hour {error.hour + 1}, whatever the units do. "
                f"{hour.message or ''}"
            )
            status = "infeasible" if is_proved else "failed"
            return record.result(status, message=message.strip(), shortfalls=hour.shortfalls)


def _driver(record: Record, pool: Workers[None]) -> Driver:
    study = record.study
    settings = record.settings
    target = settings.target_gap / 100
    relaxation = Relaxation(study, settings, record.clock, pool.count)
    relaxation.notes = record.notes
    relaxation.report = lambda name, plan: record.step(name, plan, len(relaxation.idle))

    def examine(dispatch: Dispatch) -> Audit:
        return audit(study, dispatch.schedule(len(study.network.generators)), record.security)

    return Driver(
        relaxation,
        Dispatcher(study, relaxation.fleet, record.security, pool),
        examine,
        Reweighting(
            settings.weight,
            settings.sigma,
            settings.method == "paper",
            min(target / 6, 1e-3),
            settings.effort,
        ),
        settings.method,
        target,
        settings.repair,
        record.notes,
    )


def _run(record: Record, driver: Driver) -> Result:
    settings = record.settings
    relaxation = driver.relaxation
    with record.clock.overtime():
        relaxation.start()
    if (root := driver.root()) is None:
        if relaxation.emptiness is not None and (
            is_proven(settings.form) or not relaxation.network.proves
        ):
            return record.result(
                "infeasible",
                message=(
                    "It is proved that the initial state, ramps, minimum times, reserve and "
                    "storage targets contradict one another."
                ),
            )
        return record.result("failed", message="The conic solver failed on the master problem.")
    rng = np.random.default_rng(settings.seed)
    plans = [driver.binary(root, rng) for _ in range(settings.starts)] or [driver.binary(root)]
    plan = min(filter(None, plans), key=lambda own: own.estimate, default=None)
    if plan is None:
        return record.result(
            "failed", message="No binary schedule was found to obey the units' own limits."
        )
    record.say("... exact dispatch")
    best = driver.realise(plan)
    if record.security is not None:
        unsecured = best.plan
        best = driver.secure(best)
        if settings.unsecurable == "set-aside":
            record.say("... setting outages aside")
            best = _with_outages_set_aside(record, driver, [unsecured, best.plan])
    elif settings.method == "reweighted" and relaxation.network.proves:
        best = driver.close_gap(best, may_use_sdp=settings.form == "soc")
    if best.audit is None:
        return _without_dispatch(record, driver, best)
    bound = None
    if relaxation.network.proves and not best.audit.violations:
        schedule = best.dispatch.schedule(len(record.study.network.generators))
        with record.clock.phase("check"):
            bound = sound_bound(relaxation, driver.bounds, schedule, best.audit, record.notes)
    status = "time_limit" if record.clock.remaining <= 0 else "solved"
    return record.with_schedule(status, best, bound)


def _with_outages_set_aside(record: Record, driver: Driver, plans: list[Plan]) -> Candidate:
    """Dispatch each plan again. Return the one that sets the fewest aside, and then the cheaper."""
    security = {**(record.security or {}), "unsecurable": "set-aside"}
    fleet = driver.relaxation.fleet
    dispatcher = Dispatcher(record.study, fleet, security, driver.dispatcher.workers)
    distinct = {plan.on.tobytes(): plan for plan in plans}.values()
    candidates = [replace(driver, dispatcher=dispatcher).realise(plan) for plan in distinct]
    return min(candidates, key=lambda own: (own.insecure, own.objective))


def _without_dispatch(record: Record, driver: Driver, best: Candidate) -> Result:
    """Say why no schedule was found. An hour that nothing can serve proves that none exists."""
    study = record.study
    hour = best.dispatch.failed[0]
    first = best.dispatch.hours[hour]
    hours = ", ".join(str(k + 1) for k in best.dispatch.failed)
    if is_proven(record.settings.form) and driver.relaxation.cannot_serve(hour):
        message = (
            f"It is proved that the network cannot serve hour {hour + 1}, whatever the units do. "
            f"{relax.opf(study.network_at(hour + 1)).message or ''}"
        )
        return record.result("infeasible", message=message.strip(), shortfalls=first.shortfalls)
    tried = "and for its repairs" if record.settings.repair else "which was not to be repaired"
    message = (
        f"No exact dispatch was found for hour {hours} of the chosen commitment, {tried}. That "
        f"does not prove that there is no schedule. In hour {hour + 1}: {first.message}"
    )
    return record.result("failed", message=message, shortfalls=first.shortfalls)
