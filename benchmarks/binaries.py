"""What reweighted l1 adds: the ways to make a relaxed commitment binary, at equal work."""

from dataclasses import replace

from threadpoolctl import threadpool_limits

import ucommit
from benchmarks.support import Row, Study, locate
from relax.extension import Clock
from ucommit.model.plan import Plan
from ucommit.model.relaxation import Relaxation
from ucommit.search.commitment import Allowance, Commitment
from ucommit.search.priority import first_plan
from ucommit.search.strategy import choose_strategy, size_of_study

#: No method reaches this gap early, in percent, so each uses its work.
_TARGET = 0.05
_DEFAULT = ucommit.Settings(target_gap=_TARGET)
_METHODS = {
    "reweighted": _DEFAULT,
    "diving": _DEFAULT.replace(effort=replace(_DEFAULT.effort, reweighting_steps=0)),
    "MILP": _DEFAULT.replace(method="milp"),
}
#: The work of each method after the relaxation, in nominal seconds.
_WORK = 15.0


def ablation(name: str, day: str = "") -> Row:
    """Give each method the same relaxed optimum and the same work."""
    study = ucommit.load(locate(name), **({"day": day} if day else {}))
    row: Row = {}
    for label, settings in _METHODS.items():
        with threadpool_limits(1):
            first, best = _excesses(study, settings)
        row |= {f"{label}, first %": first} if label != "MILP" else {}
        row[f"{label} %"] = best
    return row


def _excesses(study: ucommit.Study, settings: ucommit.Settings) -> tuple[float, float]:
    """Return how far the first binary plan and the best one lie above the relaxation."""
    strategy = choose_strategy(size_of_study(study), settings)
    relaxation = Relaxation(study, settings, Clock(None), workers=2)
    commitment = Commitment(relaxation, _TARGET / 100, strategy.sifts, Allowance())
    relaxation.start()
    commitment.first = first_plan(relaxation)
    root = commitment.root()
    assert root is not None

    binary: list[Plan] = []
    steps: list[str] = []

    def report(step: str, plan: Plan) -> None:
        steps.append(step)
        if step == "binary" and "milp" not in steps:
            binary.append(plan)

    relaxation.report = report
    with relaxation.budget.within(_WORK):
        best = strategy.method.choose(commitment, root).plan
    assert best is not None
    first, last = (100 * (own.estimate / root.value - 1) for own in ([best, *binary][-1], best))
    return round(first, 3), round(last, 3)


STUDIES = (
    Study(
        "reweighting",
        "What reweighted l1 adds",
        "Each figure is how far a binary commitment costs more than the relaxed optimum, on the "
        f"SOC network. Each method has {_WORK:g} nominal seconds. `diving` has "
        "`reweighting_steps=0`, and `MILP` is `--method milp`. The first two search neighbourhoods "
        "after their first commitment.",
        ablation,
        ["demo"],
        [
            "demo",
            "ieee30-acdc",
            "pglib:case24_ieee_rts",
            "pglib:case73_ieee_rts",
            *(f"data:rts-gmlc 2020-{day}" for day in ("04-03", "08-12")),
            *(f"pglib-uc:rts_gmlc/2020-{day}" for day in ("01-27", "04-03", "07-06", "10-27")),
        ],
        labels=("day",),
    ),
)
