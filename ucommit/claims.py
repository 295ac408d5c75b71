"""Compare all that a result states about a schedule with what the checker makes of it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

import relax
from relax import Check, Result
from relax.extension import Violation, unexamined
from ucommit.checker import Audit, audit, screen_hour
from ucommit.outages import Outages
from ucommit.schedule import GRID_TABLES, Schedule, by_hour, shortage_table, split_by_hour
from ucommit.study import Study

_ENDINGS = ("solved", "time_limit", "interrupted", "failed")
#: These releases gave the shares of AGC among all units of the study, and not among those that run.
_SHARES_AMONG_ALL = ("0.1.0", "0.2.0")
_SINCE_0_3 = ("curtailed_mw",)
_SETTING_ASIDE = ("set_aside", "reason", "conflicts_with")


@dataclass
class Comparison:
    """The statements that are wrong, and the fields and columns that were examined."""

    wrong: list[Violation]
    covered: set[str] = field(default_factory=set)

    def reject(self, name: str, what: str = "is not what the schedule gives") -> None:
        """Record a wrong statement."""
        self.wrong.append(Violation("result", name, what, np.nan, ""))

    def tables(self, name: str, stated: pd.DataFrame, truth: pd.DataFrame) -> None:
        """Compare a whole table."""
        self.covered |= {f"{name}.{column}" for column in truth}
        if list(stated) != list(truth) or len(stated) != len(truth) or not _is_same(stated, truth):
            self.reject(name)

    def figures(self, name: str, stated: Any, truth: Any) -> None:
        """Compare some numbers."""
        self.covered.add(name)
        given, actual = (np.array(np.nan if own is None else own, float) for own in (stated, truth))
        if given.shape != actual.shape or not np.allclose(
            given, actual, 1e-6, 1e-4, equal_nan=True
        ):
            self.reject(name)


def check_schedule(study: Study, result: Result) -> Check:
    """Recompute a schedule's feasibility, every term of its objective, and its tables."""
    schedule = Schedule.of(study, result)
    outages = Outages.recorded(study, result.provenance.get("options", {}))
    found = audit(study, schedule, outages)

    compared = Comparison(list(found.violations))
    compare_headline(compared, result, found)
    _compare_schedule(compared, study, result, schedule, found)
    compare_grid(compared, study, result, schedule, found)
    _compare_flows(compared, result, found)
    if not found.violations and found.flows is None:
        _compare_outages(compared, outages, result, schedule, found)
    return verdict_of(compared, result, found)


def verdict_of(compared: Comparison, result: Result, found: Audit) -> Check:
    """Return the check that a comparison amounts to."""
    tables = found.outage_tables
    sets_aside = any(own["set_aside"].any() for own in tables if "set_aside" in own)
    insecure = [row for own in tables for row in own[own["status"] != "secure"].itertuples()]
    return Check(
        passed=not compared.wrong,
        ac_feasible=not found.violations,
        max_violation_pu=found.largest,
        secure=found.secure,
        cost=found.objective - found.penalty,
        penalty=found.penalty,
        objective=found.objective,
        contingencies=sum(map(len, tables)),
        outages=tuple(dict.fromkeys(name for table in tables for name in table["name"])),
        violations=tuple(compared.wrong),
        notes=("The reasons for setting outages aside: not verified.",) * sets_aside,
        insecure=tuple(
            Violation(
                str(r.name) if found.flows else f"hour {r.hour}: {r.name}",
                str(r.worst_element),
                "is violated",
                r.worst_violation_pu,
                "pu",
            )
            for r in insecure
        ),
        not_recomputed=unexamined(result, compared.covered),
        is_dc=found.flows is not None,
        is_n_1=not found.multiple_outages,
    )


def compare_headline(compared: Comparison, result: Result, found: Audit) -> None:
    """Compare the status, the objective with its terms, and the verdicts."""
    compared.covered |= {"status", "breakdown", "lower_bound"}
    if result.status not in _ENDINGS:
        compared.reject("status", f"is '{result.status}', though there is a schedule")

    gap = None if result.lower_bound is None else found.gap_percent(result.lower_bound)
    if gap is not None and not gap >= -1e-4:
        compared.reject("lower_bound", "exceeds the schedule's objective")
    for name, truth in (
        ("objective", found.objective),
        ("penalty", found.penalty),
        ("cost", found.objective - found.penalty),
        ("ac_feasible", not found.violations),
        ("max_violation_pu", found.largest),
        ("secure", found.secure),
        ("gap_percent", gap),
    ):
        compared.figures(name, getattr(result, name), truth)
    for name in dict.fromkeys([*found.breakdown, *result.breakdown]):
        compared.figures(f"breakdown.{name}", result.breakdown.get(name), found.breakdown.get(name))


def compare_hours(compared: Comparison, study: Study, result: Result, found: Audit) -> None:
    """Compare the table of hours."""
    for name, values in {"hour": np.arange(1, study.hours + 1), **found.hours}.items():
        if name in result.hours or name not in _SINCE_0_3:
            compared.figures(f"hours.{name}", result.hours.get(name), values)


def _compare_schedule(
    compared: Comparison, study: Study, result: Result, schedule: Schedule, found: Audit
) -> None:
    """Compare the tables by hour. Their rows and decisions are what the schedule was read from."""
    compared.covered |= {"states", "commitment", "storage", "resources", "shedding"}
    compare_hours(compared, study, result, found)

    energy = by_hour(study, result, "storage", "energy_mwh")
    compared.figures(
        "storage.energy_mwh", energy, found.energy * study.network.base_mva * study.step_hours
    )
    for key in ("p_mw", "q_mvar"):
        outputs = [own[f"generator_{key}"] for own in schedule.states]
        compared.figures(f"commitment.{key}", by_hour(study, result, "commitment", key), outputs)
    if result.resources["kind"].tolist() != np.repeat(study.resources.kind, study.hours).tolist():
        compared.reject("resources.kind")

    for name, truth in shortage_table(study, found.shortages).items():
        compared.figures(f"shortages.{name}", result.shortages.get(str(name)), truth)


def compare_grid(
    compared: Comparison, study: Study, result: Result, schedule: Schedule, found: Audit
) -> None:
    """Require the tables of the grid to show an hour of the highest load."""
    load = found.hours["load_mw"]
    shown = result.state

    def distance(hour: int) -> float:
        state = schedule.states[hour]
        is_alike = all(np.shape(state.get(key, ())) == own.shape for key, own in shown.items())
        gaps = [np.nansum(np.abs(own - state[key])) for key, own in shown.items() if is_alike]
        return float(np.sum(gaps)) if gaps else np.inf

    peak = min(np.flatnonzero(load >= load.max() - 1e-4).tolist(), key=distance, default=0)
    for key, values in schedule.states[peak].items():
        table = "generators" if key.startswith("generator") else "tables of the grid"
        compared.figures(f"{key} in the {table}", shown.get(key), values)
    if not np.isfinite(distance(peak)):
        return

    tables = {name: getattr(result, name) for name in GRID_TABLES}
    verdict = relax.check(
        schedule.network(study, peak), Result(problem="power_flow", status="solved", **tables)
    )
    wrong = [own for own in verdict.violations if own.state == "base"]
    left = set(verdict.not_recomputed)
    if result.provenance.get("versions", {}).get("acdc-relax") in _SHARES_AMONG_ALL:
        wrong = [own for own in wrong if not own.element.endswith("participation")]
        wrong = [own for own in wrong if not own.element.startswith("interfaces")]
        left.add("generators.participation")
    compared.wrong += [replace(own, state=f"hour {peak + 1}") for own in wrong]
    compared.covered |= {f"{name}.{key}" for name, own in tables.items() for key in own} - left


def _compare_flows(compared: Comparison, result: Result, found: Audit) -> None:
    """Compare the tables of a dc network. Among states that tie, either may be the one named."""
    if found.flows is None:
        return
    for name, ties in (
        ("congestion", ["outage"]),
        ("contingencies", ["worst_element", "worst_violation"]),
    ):
        stated, truth = (getattr(own, name).drop(columns=ties) for own in (result, found.flows))
        compared.tables(name, stated, truth)


def _compare_outages(
    compared: Comparison, outages: Outages | None, result: Result, schedule: Schedule, found: Audit
) -> None:
    """Compare each hour's outages. Where the rows differ at all, :func:`relax.check` decides."""
    if len(result.contingencies) != sum(map(len, found.outages)):
        compared.reject("contingencies", "does not have one row for each outage of each hour")
        return
    if outages is None or not len(result.contingencies):
        return

    # Each action has been applied, and held to its limit, in the outage that it names.
    compared.covered.add("actions")
    tables = split_by_hour(outages.study, result.contingencies, "name")
    for hour, (stated, truth) in enumerate(zip(tables, found.outages, strict=True)):
        # Up to release 0.2.0 no blackout was charged for.
        stated = stated if "blackout_mw" in stated else stated.assign(blackout_mw=0.0)
        columns = [key for key in truth if key not in ("hour", *_SETTING_ASIDE)]
        compared.covered |= {f"contingencies.{key}" for key in (*columns, "hour", "set_aside")}
        if "set_aside" in stated:
            compared.figures(
                "set_aside", stated["set_aside"], truth.get("set_aside", np.zeros(len(truth)))
            )
        if _is_same(stated[columns], truth[columns]):
            continue

        # For one dispatch a blackout costs nothing, so those rows are compared here.
        screened = screen_hour(outages, schedule, hour)
        is_dark = (truth["blackout_mw"] > 0).to_numpy()
        compared.figures("contingencies.blackout_mw", stated["blackout_mw"], truth["blackout_mw"])
        if len(stated) != len(truth) or not _is_same(
            stated[columns][is_dark], truth[columns][is_dark]
        ):
            compared.reject("contingencies", f"has wrong rows in hour {hour + 1}")
            continue
        rows = stated[columns].drop(columns="blackout_mw").reset_index(drop=True)
        rows[is_dark] = screened.contingencies[rows.columns][is_dark]
        network = schedule.network(outages.study, hour)
        verdict = relax.check(network, replace(screened, contingencies=rows))
        compared.wrong += [
            replace(own, state=f"hour {hour + 1}: {own.state}") for own in verdict.violations
        ]


def _is_same(stated: pd.DataFrame, truth: pd.DataFrame) -> bool:
    numbers = truth.select_dtypes(float).columns
    words = [own.drop(columns=numbers).to_numpy().tolist() for own in (stated, truth)]
    return words[0] == words[1] and np.allclose(stated[numbers], truth[numbers], 1e-7, 1e-7, True)
