"""Have the checker judge every outage at a final point."""

from collections.abc import Callable
from typing import Any

from relax.arrays import Floats
from relax.checker.contingency import judge_outage
from relax.network.response import Policy
from relax.network.states import point_of
from relax.problems.run import Run
from relax.results.points import stored_state
from relax.results.schema import make_table
from relax.security.assessment import Assessor

#: A result keeps outage states up to this many buses in all. The checker solves the others again.
_STORED_BUSES = 100_000


def outage_fields(
    run: Run, assessor: Assessor, base: Floats, state: Callable[[int], Floats], penalty: float
) -> dict[str, Any]:
    """Return a result's ``contingencies``, ``states``, ``secure`` and ``penalty``.

    Args:
        state: Gives the state vector of an outage, by its position.
        penalty: In $/h per MVA.
    """
    run.progress.stage("checking every outage")
    network, reading, outages = run.network, run.read(base), assessor.outages
    room = _STORED_BUSES // len(network.buses)
    rows: list[dict[str, Any]] = []
    states: dict[str, dict[str, Floats]] = {}
    for k, outage in enumerate(outages):
        with run.clock.phase("screen"):
            point = point_of(assessor.response(k).circuit, state(k))
        with run.clock.phase("check"):
            row, _ = judge_outage(network, reading, outage, point, assessor.policy != Policy())
        rows.append(row)
        # Ipopt may not find the same least mismatch twice, so such a state is always kept.
        if (
            len(outages) <= room
            or row["mismatch_mva"] > 0
            or (row["status"] != "secure" and len(states) < room)
        ):
            states[outage.name] = stored_state(network, point)
        run.progress.outages(k + 1, len(outages))
    return {
        "contingencies": make_table("contingencies", rows),
        "states": states,
        "secure": all(row["status"] == "secure" for row in rows),
        "penalty": penalty * network.base_mva * sum(row["total_violation_pu"] for row in rows),
    }
