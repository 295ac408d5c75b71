"""Run benchmark suites or single studies. A run that was stopped goes on where it was."""

import argparse
import sys
from importlib import util
from pathlib import Path

from benchmarks import runner, tables
from benchmarks.suites import STUDIES, SUITES
from benchmarks.support import Study
from relax.workbench.records import Records

_PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"


def run_study(study: Study, options: argparse.Namespace) -> None:
    """Measure the cases that have no record yet, and write the study's tables."""
    print(f"\n## {study.title}\n", flush=True)
    if absent := [peer for peer in study.peers if util.find_spec(peer) is None]:
        print(f"Left out, as this is not installed: {', '.join(absent)}.")
        return
    folder = options.out / options.size
    folder.mkdir(parents=True, exist_ok=True)
    kept = Records(folder / f"{study.name}.jsonl")
    cases = getattr(study, options.size)
    records = kept.rows
    for case in cases:
        if options.only in case and (options.again or case not in records):
            limits = (options.time_limit or study.seconds, options.memory_limit or study.gigabytes)
            kept.add(case, runner.run_case(study, case, *limits))
            print(tables.markdown([records[case]]).splitlines()[-1], flush=True)
    if rows := [records[case] for case in cases if case in records]:
        tables.write_files(study, rows, folder)
        print(f"\n{tables.markdown(rows)}\nWritten to {folder / study.name}.*")
        if options.page:
            tables.update_page(_PAGE, study, rows, options.size)


def main(arguments: list[str] | None = None) -> None:
    """Read the command line and run."""
    arguments = sys.argv[1:] if arguments is None else arguments
    if arguments[:1] == ["paper"]:
        from benchmarks.papers import command

        command.main(arguments[1:])
        return
    papers = "`python -m benchmarks paper NAME` writes the tables and figures of a paper."
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__, epilog=papers)
    names = "; ".join(f"{k} ({', '.join(s.name for s in own)})" for k, own in SUITES.items())
    parser.add_argument("names", nargs="+", choices=[*SUITES, *STUDIES], metavar="NAME", help=names)
    parser.add_argument("--size", choices=("quick", "full"), default="quick")
    parser.add_argument("--out", type=Path, default=Path("benchmark-results"), metavar="DIR")
    parser.add_argument("--only", default="", metavar="TEXT", help="run the cases with this text")
    parser.add_argument("--again", action="store_true", help="also run cases that have a record")
    parser.add_argument("--time-limit", type=float, metavar="S", help="for each case")
    parser.add_argument("--memory-limit", type=float, metavar="GB", help="for each case")
    parser.add_argument("--page", action="store_true", help="update docs/benchmarks.md")
    options = parser.parse_args(arguments)
    for name in options.names:
        for study in SUITES.get(name) or [STUDIES[name]]:
            run_study(study, options)


if __name__ == "__main__":
    main()
