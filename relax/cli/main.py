"""The commands. Exit status 0 is an answer, 1 is no usable answer, and 2 is bad input or usage."""

from __future__ import annotations

import atexit
import dataclasses
import gc
import io
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.console import Console

import relax
from relax.cli import options
from relax.defaults import PENALTY
from relax.errors import InputError
from relax.report import terminal

if TYPE_CHECKING:
    from relax import Network, Result

NO_ANSWER, BAD_INPUT = 1, 2

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"acdc-relax {relax.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Ac-dc optimal power flow and N-1 security, with checked answers and proven bounds."""


@app.command()
def info(
    case: options.Case,
    as_json: options.AsJson = False,
    load_scale: options.LoadScale = 1.0,
    rating_scale: options.RatingScale = 1.0,
) -> None:
    """Show what a case holds, and every note that the reader made."""
    from relax.report.contents import content_lines, contents

    facts = contents(_prepare(case, load_scale, rating_scale, None))
    if as_json:
        typer.echo(json.dumps(facts))
    else:
        terminal.print_facts(_console(), content_lines(facts))
        terminal.print_notes(_console(), facts["notes"])


@app.command()
def pf(
    case: options.Case,
    no_q_limits: options.NoQLimits = False,
    single_slack: options.SingleSlack = False,
    load_scale: options.LoadScale = 1.0,
    rating_scale: options.RatingScale = 1.0,
    as_json: options.AsJson = False,
    out: options.Out = None,
) -> None:
    """Solve the ac-dc power flow at the case's set points."""
    network = _prepare(case, load_scale, rating_scale, out)
    _deliver(
        relax.power_flow(network, q_limits=not no_q_limits, single_slack=single_slack), as_json, out
    )


@app.command()
def opf(
    case: options.Case,
    form: Annotated[
        str, typer.Option(metavar="ac|soc|sdp|dc", help="Exact, relaxed or linear equations.")
    ] = "ac",
    bound: options.Bound = "soc",
    target_gap: Annotated[
        float | None,
        typer.Option(metavar="PERCENT", help="Strengthen the bound until the gap is this small."),
    ] = None,
    recovery: Annotated[
        str,
        typer.Option(metavar="none|loss|reactive|trace", help="A penalty that favours rank one."),
    ] = "none",
    recovery_weight: Annotated[
        float | None, typer.Option(metavar="X", help="That penalty's weight.")
    ] = None,
    max_clique: options.MaxClique = None,
    dense: Annotated[
        bool, typer.Option("--dense", help="One SDP block per island, for small cases.")
    ] = False,
    solver: options.Solver = None,
    workers: options.Workers = None,
    load_scale: options.LoadScale = 1.0,
    rating_scale: options.RatingScale = 1.0,
    time_limit: options.TimeLimit = None,
    as_json: options.AsJson = False,
    out: options.Out = None,
    quiet: options.Quiet = False,
) -> None:
    """Find the cheapest dispatch for the intact grid, with a proven lower bound."""
    result = relax.opf(
        _prepare(case, load_scale, rating_scale, out),
        form=form,
        bound=bound,
        target_gap=target_gap,
        recovery=recovery,
        recovery_weight=recovery_weight,
        max_clique=max_clique,
        dense=dense,
        solver=solver,
        workers=workers,
        time_limit=time_limit,
        progress=not quiet,
    )
    _deliver(result, as_json, out)


@app.command()
def screen(
    case: options.Case,
    at: Annotated[
        Path | None, typer.Option(metavar="RESULT", help="Use this result's dispatch.")
    ] = None,
    contingencies: options.Contingencies = None,
    penalty: options.Penalty = PENALTY,
    filter_: options.Filter = "none",
    ranking: options.Ranking = "utilisation",
    top_fraction: options.TopFraction = 0.2,
    engine: options.Engine = "auto",
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    subproblem: Annotated[
        bool | None,
        typer.Option(help="Use Ipopt where the power flow fails. Default: up to 500 buses."),
    ] = None,
    time_limit: options.TimeLimit = None,
    no_q_limits: options.NoQLimits = False,
    single_slack: options.SingleSlack = False,
    load_scale: options.LoadScale = 1.0,
    rating_scale: options.RatingScale = 1.0,
    as_json: options.AsJson = False,
    out: options.Out = None,
    quiet: options.Quiet = False,
) -> None:
    """Solve every outage, at the case's set points or at a result's dispatch."""
    result = relax.screen(
        _prepare(case, load_scale, rating_scale, out),
        at=at,
        subproblem=subproblem,
        time_limit=time_limit,
        contingencies=contingencies,
        penalty=penalty,
        filter=filter_,
        ranking=ranking,
        top_fraction=top_fraction,
        engine=engine,
        workers=workers,
        scheduler=scheduler,
        q_limits=not no_q_limits,
        single_slack=single_slack,
        progress=not quiet,
    )
    _deliver(result, as_json, out)


@app.command()
def scopf(
    case: options.Case = "demo",
    method: Annotated[
        str, typer.Option(metavar="benders|direct", help="Decompose, or solve all outages at once.")
    ] = "benders",
    master: Annotated[
        str, typer.Option(metavar="soc|sdp|ac", help="The first Benders master.")
    ] = "soc",
    bound: options.Bound = "soc",
    max_clique: options.MaxClique = None,
    solver: options.Solver = None,
    contingencies: options.Contingencies = None,
    penalty: options.Penalty = PENALTY,
    filter_: options.Filter = "none",
    ranking: options.Ranking = "utilisation",
    top_fraction: options.TopFraction = 0.2,
    engine: options.Engine = "auto",
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    load_scale: options.LoadScale = 1.0,
    rating_scale: options.RatingScale = 1.0,
    time_limit: options.TimeLimit = None,
    as_json: options.AsJson = False,
    out: options.Out = None,
    quiet: options.Quiet = False,
) -> None:
    """Find the cheapest dispatch that is secure against every outage."""
    result = relax.scopf(
        _prepare(case, load_scale, rating_scale, out),
        method=method,
        master=master,
        max_clique=max_clique,
        solver=solver,
        bound=bound,
        contingencies=contingencies,
        penalty=penalty,
        filter=filter_,
        ranking=ranking,
        top_fraction=top_fraction,
        engine=engine,
        workers=workers,
        scheduler=scheduler,
        time_limit=time_limit,
        progress=not quiet,
    )
    _deliver(result, as_json, out)


@app.command()
def check(
    case: options.Case,
    result: Annotated[Path, typer.Argument(metavar="RESULT", help="A result.json, or its folder.")],
    load_scale: options.LoadScale = 1.0,
    rating_scale: options.RatingScale = 1.0,
    as_json: options.AsJson = False,
) -> None:
    """Recompute a result's balances, limits, responses and cost from the case alone."""
    verdict = relax.check(_prepare(case, load_scale, rating_scale, None), result)
    if as_json:
        from relax.results.files import plain_data

        typer.echo(json.dumps(plain_data(dataclasses.asdict(verdict))))
    else:
        terminal.print_check(_console(), verdict)
    raise typer.Exit(0 if verdict.passed else NO_ANSWER)


def _console() -> Console:
    return Console(highlight=False, width=None if sys.stdout.isatty() else 120)


def _prepare(case: str, load_scale: float, rating_scale: float, out: Path | None) -> Network:
    """Load and scale the case, and make sure before the run that output can be written."""
    network = relax.load(case)
    network = network if load_scale == 1 else network.scale_load(load_scale)
    network = network if rating_scale == 1 else network.scale_ratings(rating_scale)
    if out is not None:
        from relax.results.files import make_folder

        make_folder(out)
    return network


def _deliver(result: Result, as_json: bool, out: Path | None) -> None:
    """Save and print a result. One with no dispatch never replaces an earlier one."""
    answered = result.objective is not None
    try:
        if out is not None and not answered and (out / "result.json").exists():
            typer.echo(
                f"There is no dispatch, so the earlier result in {out} was left as it is.", err=True
            )
        elif out is not None:
            result.save(out)
    finally:
        if as_json:
            typer.echo(result.to_json())
        else:
            terminal.print_result(_console(), result)
    if not answered and as_json:
        typer.echo(f"{result.status}: {result.message}", err=True)
    raise typer.Exit(0 if answered and result.status != "failed" else NO_ANSWER)


def main() -> None:
    """Run the command line, turning bad input into one message."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # Collecting garbage during the imports and at exit is a fifth of a short
    # run, and frees nothing.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    try:
        app(prog_name="relax")
    except InputError as error:
        typer.echo(f"error: {terminal.plain(error).plain}", err=True)
        sys.exit(BAD_INPUT)
