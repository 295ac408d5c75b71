"""Risk with recourse: its time by the number of scenarios, and its worth out of sample."""

import numpy as np

import ucommit
from benchmarks.commitment import uncertain_study
from benchmarks.support import Row, Study, locate
from ucommit.checker import value_at_risk

#: So many days of errors are planned for, and so many others are tested on.
_TRAINED = 10
_TESTED = 50


def by_scenarios(name: str, count: str) -> Row:
    """Solve 24 hours with so many scenarios, and have every state and the bound checked."""
    study = uncertain_study(name, 5, int(count)).with_risk(model="recourse")
    result = ucommit.solve(study)
    verdict = ucommit.check(study, result)
    return {
        "states": len(result.states),
        "objective $": f"{result.objective:,.0f}",
        "proven gap %": result.gap_percent,
        "checked": bool(verdict.passed and verdict.bound_verified),
        "solve s": result.seconds["total"],
        "s a scenario": result.seconds["total"] / int(count),
    }


def out_of_sample(model: str, day: str) -> Row:
    """Plan on the nearest days' errors, and redispatch that commitment on the others."""
    keys = {"day": day, "wind_errors": _TRAINED + _TESTED, "risk": {"model": "recourse"}}
    study = ucommit.load(locate("data:rts-gmlc"), **keys)
    trained = study.with_samples(slice(_TRAINED))
    planned = {
        "recourse": trained,
        "paper": trained.with_risk(model="paper"),
        "deterministic": ucommit.load(locate("data:rts-gmlc"), day=day),
    }
    result = ucommit.solve(planned[model])
    verdict = ucommit.check(planned[model], result)
    table = ucommit.redispatch(study.with_samples(slice(_TRAINED, None)), result).table
    tested = table[table["ac_feasible"]]
    cvar = value_at_risk(tested[["cost"]].to_numpy(), np.full(len(tested), 1 / len(tested)), 0.9)[1]
    return {
        "planned $": f"{result.objective:,.0f}",
        "proven gap %": result.gap_percent,
        "checked": bool(verdict.passed and verdict.bound_verified),
        "solve s": result.seconds["total"],
        "feasible days": len(tested),
        "mean $": f"{tested['cost'].mean():,.0f}",
        "CVaR $": f"{cvar[0]:,.0f}",
        "unserved MWh": tested["unserved_mwh"].mean(),
        "curtailed MWh": f"{tested['curtailed_mwh'].mean():,.0f}",
    }


STUDIES = (
    Study(
        "recourse",
        "Risk with recourse",
        "24 hours by the default options, with β = 0.9 and λ = 0.5. case14 has the units of "
        "Bahrami and Wong, and an uncertain load at five buses.",
        by_scenarios,
        ["case14 5"],
        [f"case14 {count}" for count in (5, 10, 20, 50)],
        labels=("scenarios",),
        seconds=1200,
    ),
    Study(
        "out-of-sample",
        "Commitments out of sample",
        f"RTS-GMLC is planned for the wind errors of {_TRAINED} days, or for its forecast alone. "
        f"Each commitment is then redispatched for the errors of {_TESTED} other days, with load "
        "shed at 1,000 $/MWh. The CVaR is the mean of the worst tenth. Energies are means. "
        "A day for which no feasible dispatch was found is left out of all four.",
        out_of_sample,
        [],
        [f"{model} 2020-01-27" for model in ("recourse", "paper", "deterministic")],
        labels=("day",),
        seconds=2400,
    ),
)
