"""The studies of each suite."""

from benchmarks import (
    agreement,
    binaries,
    commitment,
    commitment_instances,
    opf,
    reading,
    recourse,
    scopf,
    screen,
    textbook,
)

SUITES = {
    "opf": (*opf.STUDIES, *textbook.STUDIES),
    "n-1": screen.STUDIES,
    "scopf": scopf.STUDIES,
    "commitment": (
        *commitment_instances.STUDIES,
        *commitment.STUDIES,
        *recourse.STUDIES,
        *binaries.STUDIES,
    ),
    "data": (*reading.STUDIES, *agreement.STUDIES),
}
STUDIES = {study.name: study for studies in SUITES.values() for study in studies}
