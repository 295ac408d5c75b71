"""The textbook relaxations against the gaps that pglib publishes."""

import relax
from benchmarks.support import Row, Study, pglib_baseline
from relax.workbench.case_sets import named_cases

#: The baseline has two decimals, and comes from a local solver.
_NEAR = 0.05


def against_the_baseline(name: str) -> Row:
    """Give each relaxation's gap from our ac cost, beside pglib's."""
    cost = relax.opf(f"pglib:{name}", bound=None).objective or 0.0
    row: Row = {}
    for form in ("soc", "qc"):
        bound = relax.opf(f"pglib:{name}", form=f"{form}-textbook").lower_bound or 0.0
        row[f"{form.upper()} gap %"] = round(100 * (1 - bound / cost), 2)
        row[f"pglib's {form.upper()} %"] = pglib_baseline(300, form)[name][1]
    return row


def _summary(rows: list[Row]) -> tuple[str, list[Row]]:
    def differs(row: Row) -> bool:
        return bool(row["failure"]) or any(
            abs(row[f"{form} gap %"] - row[f"pglib's {form} %"]) > _NEAR for form in ("SOC", "QC")
        )

    others = [row for row in rows if differs(row)]
    agreeing = len(rows) - len(others)
    return f"On {agreeing} of the {len(rows)} cases, both are within {_NEAR} points.", others


STUDIES = (
    Study(
        "textbook",
        "Textbook relaxations on pglib",
        "`soc-textbook` and `qc-textbook` on the typical, api and sad cases of up to 300 buses.",
        against_the_baseline,
        ["case3_lmbd"],
        [*named_cases(["pglib-medium", "pglib-medium-api", "pglib-medium-sad"])],
        summary=_summary,
    ),
)
