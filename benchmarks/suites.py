"""The studies of each suite."""

from benchmarks import opf, screen

SUITES = {"opf": opf.STUDIES, "n-1": screen.STUDIES}
STUDIES = {study.name: study for studies in SUITES.values() for study in studies}
