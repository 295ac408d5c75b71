"""The command ``relax bench``."""

import runpy
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import relax
from relax.cli import options
from relax.cli.running import NO_ANSWER
from relax.errors import InputError, suggestion


def bench(
    cases: Annotated[
        list[str],
        Argument(
            metavar="CASE...",
            help="Cases, or sets: pglib-small, pglib-medium, pglib-large or pglib-all, each "
            "perhaps with -api or -sad.",
        ),
    ],
    method: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="A form of opf or a method of scopf, or your own as FILE.py:NAME. Give several "
            "with commas, or one by one. Default: soc,qc,sdp, or benders.",
        ),
    ] = None,
    problem: Annotated[str, Option(metavar="opf|scopf", help="What is solved.")] = "opf",
    time_limit: Annotated[float | None, Option(metavar="S", help="Kill a run after this.")] = None,
    memory_limit: Annotated[
        float | None, Option(metavar="GB", help="Kill a run that takes more.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Resume here, and write CSV, LaTeX and profiles.")
    ] = None,
    quiet: options.Quiet = False,
) -> None:
    """Run methods on cases within limits, and tabulate their gaps and times."""
    words = ",".join(method or ["soc,qc,sdp" if problem == "opf" else "benders"]).split(",")
    found = relax.benchmark(
        cases,
        dict(_named(word.strip()) for word in words),
        problem=problem,
        time_limit=time_limit,
        memory_limit=memory_limit,
        out=out,
        progress=not quiet,
    )
    typer.echo(f"{found}\n\n{found.machine}")
    raise typer.Exit(NO_ANSWER if found.table["failure"].notna().all() else 0)


def _named(word: str) -> tuple[str, Any]:
    """Return a method with its name. One in a user's file is read from there."""
    file, _, name = word.rpartition(":")
    if not file:
        return word, word
    if not (path := Path(file).expanduser()).is_file():
        raise InputError(f"{file}: there is no such file. Give a method as FILE.py:NAME.")
    defined = runpy.run_path(str(path))
    if name not in defined:
        raise InputError(f"{file}: it does not define '{name}'.{suggestion(name, defined)}")
    return name, defined[name]
