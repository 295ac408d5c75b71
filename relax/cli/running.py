"""How a command ends. Exit status 0 is an answer, 1 is no usable answer, and 2 is bad input."""

from __future__ import annotations

import atexit
import dataclasses
import gc
import inspect
import io
import json
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import typer
from rich.console import Console

from relax.errors import InputError
from relax.report import terminal

if TYPE_CHECKING:
    from relax import Check, Result

NO_ANSWER = 1
BAD_INPUT = 2


def console() -> Console:
    """Return standard output, wide enough for the tables if it is not a terminal."""
    return Console(highlight=False, width=None if sys.stdout.isatty() else 120)


def called(
    problem: Callable[..., Any], choose: Callable[..., Any], case: Any, options: dict[str, Any]
) -> Any:
    """Return the result of a problem, or for ``show_strategy`` print that and end the command.

    Beside a strategy, only the options that differ from their defaults override it.

    Args:
        choose: Returns the problem's strategy.
    """
    parameters = inspect.signature(problem).parameters
    shows = options.pop("show_strategy")
    if shows and options["strategy"] is not None:
        raise InputError("A result's strategy is in its provenance. Leave out --show-strategy.")
    if shows:
        settings = vars(parameters["settings"].default)
        taken = {*settings, *inspect.signature(choose).parameters}
        typer.echo(choose(case, **{name: options[name] for name in options.keys() & taken}))
        raise typer.Exit(0)
    if options["strategy"] is not None:
        options = {k: value for k, value in options.items() if value != parameters[k].default}
    return problem(case, **options)


def deliver(
    result: Result,
    as_json: bool,
    out: Path | None,
    also_save: Callable[[Path], None] | None = None,
    *,
    certificate: bool | None = None,
    inputs: Iterable[Path] = (),
    others: Mapping[str, bytes | Iterable[str]] | None = None,
) -> NoReturn:
    """Save and print a result, then exit. One with no dispatch never replaces an earlier one.

    Args:
        also_save: Called with the folder once a result with a dispatch is saved there.
        certificate: As for :meth:`Result.save`.
        inputs: The files that the run read, none of which is ever replaced.
        others: The content of further files, by name, to save in one set with the result's.
    """
    answered = result.objective is not None
    try:
        if out is not None and not answered and (out.expanduser() / "result.json").exists():
            typer.echo(
                f"There is no dispatch, so the earlier result in {out} was left as it is.", err=True
            )
        elif out is not None:
            from relax.report.saving import save_result

            save_result(result, out, certificate, inputs, others)
            if answered and also_save:
                also_save(out)
    finally:
        if as_json:
            typer.echo(result.to_json())
        else:
            terminal.print_result(console(), result)
    if not answered and as_json:
        typer.echo(f"{result.status}: {result.message}", err=True)
    raise typer.Exit(0 if answered and result.status != "failed" else NO_ANSWER)


def deliver_check(verdict: Check, as_json: bool, unit: str = "$/h") -> NoReturn:
    """Print a checker's verdict, then exit."""
    if as_json:
        from relax.results.files import plain_data

        typer.echo(json.dumps(plain_data(dataclasses.asdict(verdict))))
    else:
        terminal.print_check(console(), verdict, unit)
    raise typer.Exit(0 if verdict.passed else NO_ANSWER)


def run_app(app: typer.Typer, name: str) -> None:
    """Run a command line, turning bad input into one message."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # Collecting garbage during imports and at exit is a fifth of a short run, and frees nothing.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    try:
        app(prog_name=name)
    except InputError as error:
        typer.echo(f"error: {terminal.plain(error).plain}", err=True)
        sys.exit(BAD_INPUT)
