"""Compare all that a result with recourse states with what the checker makes of its scenarios."""

from __future__ import annotations

from relax import Check, Result
from ucommit.checker import audit
from ucommit.claims import Comparison, compare_grid, compare_headline, compare_hours, verdict_of
from ucommit.recourse.audit import joined
from ucommit.recourse.tables import recourse_fields, schedules_of
from ucommit.scenarios import Scenarios
from ucommit.study import Study


def check_scenarios(study: Study, result: Result) -> Check:
    """Recompute every hour of every scenario, the objective, and the tables."""
    scenarios = Scenarios.of(study)
    schedules = schedules_of(scenarios, result)
    found = joined(
        scenarios, [audit(*own) for own in zip(scenarios.studies, schedules, strict=True)]
    )

    compared = Comparison(list(found.violations))
    compare_headline(compared, result, found)
    compare_hours(compared, study, result, found)
    compare_grid(compared, scenarios.studies[0], result, schedules[0], found.scenarios[0])
    fields = recourse_fields(scenarios, schedules, found)
    for name in ("commitment", "storage", "resources", "scenarios", "recourse"):
        compared.tables(name, getattr(result, name), fields[name])
    compared.covered.add("states")
    return verdict_of(compared, result, found)
