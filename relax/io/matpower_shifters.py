"""Read the phase shifters of PowerModelsACDC's ``pst`` table."""

import numpy as np

from relax.errors import listing
from relax.io.case_tables import CaseTables
from relax.network.tables import Branches, Buses, Taps

_COLUMNS = "f_bus t_bus pst_r pst_x pst_b rate_a rate_b rate_c angle pst_status angmin angmax"


def with_phase_shifters(
    case: CaseTables, buses: Buses, branches: Branches, taps: Taps
) -> tuple[Branches, Taps]:
    """Add each as a branch whose shift is a control, from ``angmin`` to ``angmax``."""
    rows = case.table("pst", columns=_COLUMNS)
    ends = [rows.rows_in(buses, name) for name in ("f_bus", "t_bus")]
    on = rows.in_service("phase shifter", rows["pst_status"] != 0, *buses.in_service[ends])
    r, x = (rows[f"br_{own}" if f"br_{own}" in rows else f"pst_{own}"] for own in "rx")
    normal = np.where(rows["rate_a"] == 0, np.inf, rows.power("rate_a"))
    emergency = rows.get("rate_c", 0.0) / case.base_mva
    has_charging = on & (rows.get("pst_b", 0.0) != 0)
    rows.note(has_charging, "As in PowerModelsACDC, pst_b is not used: phase shifter")

    added = len(branches) + np.arange(len(rows))
    branches = branches.append(
        len(rows),
        line=rows.matrix.lines,
        in_service=on,
        from_bus=ends[0],
        to_bus=ends[1],
        r=r,
        x=rows.series_reactance("phase shifter", r, x, on),
        shift=np.radians(rows.get("angle", 0.0)),
        rating=normal,
        emergency_rating=np.where(emergency == 0, normal, emergency),
    )
    if len(rows):
        case.notes.append(
            f"The phase shifters are added as branch {listing(branches.id[added])}, with the shift "
            "as a control."
        )
    return branches, taps.append(
        int(on.sum()),
        id=branches.id[added[on]],
        line=rows.matrix.lines[on],
        branch=added[on],
        shift_min=np.radians(rows["angmin"][on]),
        shift_max=np.radians(rows["angmax"][on]),
    )
