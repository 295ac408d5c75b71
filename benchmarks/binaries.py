"""What reweighted l1 adds: the ways to make a relaxed commitment binary, at equal work."""

from dataclasses import dataclass, field, replace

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
#: The work of each method after the relaxation.
_WORK = Allowance(factor=1.5, least=15.0)


@dataclass
class _Watched(Commitment):
    """Keeps the plan that each dive ends with."""

    dived: list[Plan | None] = field(default_factory=list)

    def rounded(self, plan: Plan) -> Plan | None:
        self.dived.append(super().rounded(plan))
        return self.dived[-1]


def ablation(name: str, day: str = "") -> Row:
    """Give each method the same relaxed optimum and the same work."""
    study = ucommit.load(locate(name), **({"day": day} if day else {}))
    with threadpool_limits(1):
        excesses = {label: _excesses(study, settings) for label, settings in _METHODS.items()}
    first = {f"{label}, first %": excesses[label][0] for label in ("reweighted", "diving")}
    return first | {f"{label} %": own[-1] for label, own in excesses.items()}


def _excesses(study: ucommit.Study, settings: ucommit.Settings) -> list[float]:
    """Return how far the plan of each dive, and then the best plan, lie above the relaxation."""
    strategy = choose_strategy(size_of_study(study), settings)
    relaxation = Relaxation(study, settings, Clock(None), workers=2)
    commitment = _Watched(relaxation, _TARGET / 100, strategy.sifts, Allowance())
    relaxation.start()
    commitment.first = first_plan(relaxation)
    root = commitment.root()
    assert root is not None

    with commitment.within(_WORK):
        best = strategy.method.choose(commitment, root).plan
    plans = filter(None, [*commitment.dived, best])
    return [round(100 * (plan.estimate / root.value - 1), 3) for plan in plans]


STUDIES = (
    Study(
        "reweighting",
        "What reweighted l1 adds",
        "Each figure is how far a binary commitment costs more than the relaxed optimum, on the "
        f"SOC network. Each method has {_WORK.least:g} nominal seconds, or {_WORK.factor:g} times "
        "the relaxation's work if that is more. `diving` has `reweighting_steps=0`, and `MILP` is "
        "`--method milp`. The first two search neighbourhoods after their first commitment.",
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
