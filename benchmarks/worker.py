"""Measure one case of one study, and print its row as JSON."""

import json
import sys

from benchmarks.suites import STUDIES

if __name__ == "__main__":
    row = STUDIES[sys.argv[1]].measure(*sys.argv[2].split())
    print("\n" + json.dumps(row, default=lambda number: number.item()))
