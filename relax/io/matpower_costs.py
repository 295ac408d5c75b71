"""Read MATPOWER's cost tables."""

from typing import Any

import numpy as np

from relax.arrays import Flags
from relax.io.case_tables import CaseTables, Columns
from relax.network.curves import Curve, convex_envelope

_COLUMNS = "model startup shutdown n"
_PIECEWISE = 1
_POLYNOMIAL = 2


def generator_costs(case: CaseTables, in_service: Flags) -> dict[str, Any]:
    """Return the generators' columns of cost. Curves for reactive power may follow the others."""
    rows = case.table("gencost", columns=_COLUMNS, by_position=True, ragged=True)
    count = len(in_service)
    if not len(rows):
        case.notes.append("The case has no gencost table, so generation costs nothing.")
    elif len(rows) not in (count, 2 * count):
        rows.refuse(len(rows) - 1, f"the table has {len(rows)} rows for {count} generators")
    curves = _curves(rows, np.resize(in_service, len(rows))) + [Curve()] * (2 * count - len(rows))
    once = {f"{k}_cost": np.r_[rows[k], np.zeros(count)][:count] for k in ("startup", "shutdown")}
    return {"p_cost": curves[:count], "q_cost": curves[count:], **once}


def dc_line_costs(case: CaseTables, in_service: Flags) -> list[Curve]:
    """Return the curves for the power that dc lines draw."""
    rows = case.table("dclinecost", columns=_COLUMNS, by_position=True, ragged=True)
    if len(rows) not in (0, len(in_service)):
        rows.refuse(len(rows) - 1, f"the table has {len(rows)} rows for {len(in_service)} dc lines")
    return _curves(rows, in_service) or [Curve()] * len(in_service)


def _curves(rows: Columns, used: Flags) -> list[Curve]:
    base = rows.case.base_mva
    model = rows["model"]
    counts = rows.whole("n")
    rows.refuse_any(~np.isin(model, (_PIECEWISE, _POLYNOMIAL)), "model is {}, not 1 or 2", model)
    lengths = np.where(model == _PIECEWISE, 2 * counts, counts)
    too_short = (counts < 0) | (rows.matrix.widths < 4 + lengths)
    rows.refuse_any(too_short, "n is {}, which does not fit the entries that follow", counts + 0.0)
    curves = []
    enveloped, overlong = np.zeros((2, len(rows)), bool)
    for row, values in enumerate(rows.matrix.values):
        numbers = values[4 : 4 + lengths[row]]
        rest = values[4 + lengths[row] : rows.matrix.widths[row]]
        if not np.isfinite(numbers).all():
            rows.refuse(row, "a cost entry is not a finite number")
        overlong[row] = np.any(rest)
        if model[row] == _POLYNOMIAL:
            terms = np.trim_zeros(numbers, "f")[::-1]
            curves.append(Curve(polynomial=tuple((terms * base ** np.arange(len(terms))).tolist())))
            continue
        points = sorted({(float(x) / base, float(y)) for x, y in numbers.reshape(-1, 2)})
        if len({x for x, _ in points}) < len(points) and used[row]:
            rows.refuse(row, "the curve gives two costs for the same power")
        points = list(dict(points).items())
        hull, drop = convex_envelope(points)
        enveloped[row] = used[row] and drop > 1e-9 * max((abs(y) for _, y in points), default=0)
        constant = tuple(y for _, y in hull)
        curves.append(Curve(points=tuple(hull)) if len(hull) > 1 else Curve(polynomial=constant))
    rows.note(overlong, f"Entries beyond the first n are not used: {rows.matrix.name} row")
    rows.note(
        enveloped, f"Not convex, so replaced by its lower convex envelope: {rows.matrix.name} row"
    )
    return curves
