"""The commands. An option has the name of the Python argument that it is passed to."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

import relax
from relax.cli import data, options
from relax.cli.bench import bench
from relax.cli.case import on_a_case
from relax.cli.running import called, console, deliver, deliver_check, run_app
from relax.errors import InputError
from relax.report import terminal

if TYPE_CHECKING:
    from relax import Network

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.add_typer(data.app, name="data")

ResultPath = Annotated[Path, Argument(metavar="RESULT", help="A result.json, or its folder.")]


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"acdc-relax {relax.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Ac-dc optimal power flow and N-1 security, with checked answers and proven bounds."""


@app.command()
@on_a_case()
def info(network: "Network", as_json: options.AsJson = False) -> None:
    """Show what a case holds, and every note that the reader made."""
    from relax.report.contents import content_lines, contents

    facts = contents(network)
    if as_json:
        typer.echo(json.dumps(facts))
    else:
        terminal.print_facts(console(), content_lines(facts))
        terminal.print_notes(console(), facts["notes"])


@app.command()
@on_a_case()
def pf(
    network: "Network",
    no_q_limits: options.NoQLimits = False,
    single_slack: options.SingleSlack = False,
    agc: options.Agc = False,
    as_json: options.AsJson = False,
    out: options.Out = None,
) -> None:
    """Solve the ac-dc power flow at the case's set points."""
    _run("power_flow", locals())


@app.command()
@on_a_case()
def opf(
    network: "Network",
    form: Annotated[
        str,
        Option(
            metavar="ac|soc|qc|sdp|dc|lac",
            help="Exact, relaxed or linear equations. The baselines are soc-textbook, "
            "qc-textbook, sdp-textbook and tight-and-cheap.",
        ),
    ] = "ac",
    objective: options.Objective = "cost",
    bound: options.Bound = "soc",
    target_gap: options.TargetGap = None,
    recovery: Annotated[
        str, Option(metavar="none|loss|reactive|trace", help="A penalty that favours rank one.")
    ] = "none",
    recovery_weight: Annotated[
        float | None, Option(metavar="X", help="That penalty's weight.")
    ] = None,
    max_clique: options.MaxClique = None,
    dense: Annotated[
        bool, Option("--dense", help="One SDP block per island, for small cases.")
    ] = False,
    warm_start: options.WarmStart = None,
    solver: options.Solver = None,
    workers: options.Workers = None,
    time_limit: options.TimeLimit = None,
    seed: options.Seed = 0,
    save_certificate: options.SaveCertificate = False,
    as_json: options.AsJson = False,
    out: options.Out = None,
    quiet: options.Quiet = False,
) -> None:
    """Find the cheapest dispatch for the intact grid, with a proven lower bound."""
    _run("opf", locals())


@app.command()
@on_a_case()
def screen(
    network: "Network",
    at: Annotated[Path | None, Option(metavar="RESULT", help="Use this result's dispatch.")] = None,
    contingencies: options.Contingencies = None,
    subsystems: options.Subsystems = None,
    skip_unusable: options.SkipUnusable = False,
    penalty: options.Penalty = None,
    limits: options.Limits = "all",
    overload_tolerance: options.OverloadTolerance = 0.0,
    filter: options.Filter = "none",
    ranking: options.Ranking = "utilisation",
    top_fraction: options.TopFraction = 0.2,
    engine: options.Engine = "auto",
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    subproblem: Annotated[
        bool | None, Option(help="Use Ipopt where the power flow fails. Default: up to 500 buses.")
    ] = None,
    time_limit: options.TimeLimit = None,
    no_q_limits: options.NoQLimits = False,
    single_slack: options.SingleSlack = False,
    agc: options.Agc = False,
    as_json: options.AsJson = False,
    out: options.Out = None,
    quiet: options.Quiet = False,
) -> None:
    """Solve every outage, at the case's set points or at a result's dispatch."""
    _run("screen", locals())


@app.command()
@on_a_case("demo")
def scopf(
    network: "Network",
    method: Annotated[
        str, Option(metavar="benders|direct|ptdf|compressed", help="How outages reach the master.")
    ] = "benders",
    master: Annotated[
        str, Option(metavar="auto|soc|qc|sdp|ac", help="The first Benders master.")
    ] = "auto",
    cuts: Annotated[
        str, Option(metavar="auto|renew|sparse|keep", help="Renew the cuts, or keep every one.")
    ] = "auto",
    compress: Annotated[bool, Option(help="For the compressed method.")] = True,
    bound: options.SecureBound = "auto",
    target_gap: options.TargetGap = None,
    delta_range: Annotated[
        tuple[float, float] | None,
        Option(metavar="LOW HIGH", help="Also bound the cost if each Δ moves by only this, in MW."),
    ] = None,
    contingencies: options.Contingencies = None,
    subsystems: options.Subsystems = None,
    skip_unusable: options.SkipUnusable = False,
    penalty: options.Penalty = None,
    unsecurable: options.Unsecurable = "penalise",
    objective: options.Objective = "cost",
    corrective: Annotated[
        str | None,
        Option(
            metavar="LIST",
            help="What may move after an outage, each with an optional limit: converters, "
            "generators=50, taps, shifts, shunts.",
        ),
    ] = None,
    redispatch_price: Annotated[
        str | None, Option(metavar="UP[,DOWN]", help="$/MWh for corrective moves of generators.")
    ] = None,
    limits: options.Limits = "all",
    overload_tolerance: options.OverloadTolerance = 0.0,
    filter: options.Filter = "auto",
    ranking: options.Ranking = "utilisation",
    top_fraction: options.TopFraction = 0.2,
    warm_start: options.WarmStart = None,
    checkpoint: Annotated[
        Path | None, Option(metavar="DIR", help="Save and resume here. Default: the --out folder.")
    ] = None,
    strategy: Annotated[
        Path | None, Option(metavar="RESULT", help="Repeat the run of this result.")
    ] = None,
    show_strategy: Annotated[
        bool, Option("--show-strategy", help="Print what the run would do, and solve nothing.")
    ] = False,
    engine: options.Engine = "auto",
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    max_clique: options.MaxClique = None,
    solver: options.Solver = None,
    time_limit: options.TimeLimit = None,
    seed: options.Seed = 0,
    save_certificate: options.SaveCertificate = False,
    as_json: options.AsJson = False,
    out: options.Out = None,
    quiet: options.Quiet = False,
) -> None:
    """Find the cheapest dispatch that is secure against every outage."""
    prices = (
        redispatch_price.split(",")
        if redispatch_price and "," in redispatch_price
        else redispatch_price
    )
    given = {name: value for name, value in locals().items() if name != "prices"}
    _run("scopf", given | {"redispatch_price": prices, "checkpoint": checkpoint or out})


@app.command()
@on_a_case(unless_no="result")
def check(
    network: "Network",
    result: Annotated[
        Path | None,
        Argument(
            metavar="RESULT",
            help="A result.json, a GO solution1.txt, or its folder. A result may also be given "
            "alone, in the place of CASE.",
        ),
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Recompute a result's balances, limits, responses, cost and bounds from the case alone."""
    deliver_check(relax.check(network, result), as_json)


@app.command()
def report(
    result: ResultPath,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Default: report.html beside the result.")
    ] = None,
) -> None:
    """Write a result as one HTML page that needs no other file."""
    from relax.io.sealed import write_sealed

    page = relax.load_result(result).to_html()
    path = out or (result if result.is_dir() else result.parent)
    path = path / "report.html" if path.is_dir() else path
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: the name of a report ends in .html.")
    write_sealed(path, page, [result])
    typer.echo(path)


@app.command()
@on_a_case()
def export(
    network: "Network",
    file: Annotated[Path, Argument(metavar="FILE", help="The .m file to write.")],
    at: Annotated[
        Path | None, Option(metavar="RESULT", help="Write this result's dispatch.")
    ] = None,
) -> None:
    """Write a case, with a solution if one is given, as a MATPOWER file."""
    terminal.print_notes(console(), relax.save_matpower(network, file, at))


app.command()(bench)


def _run(name: str, given: dict[str, Any]) -> None:
    """Call a problem with a command's options, and deliver its result."""
    from relax.cli.saving import Destination

    network = given.pop("network")
    as_json = given.pop("as_json")
    certificate = given.pop("save_certificate", False) or None
    for flag, argument in (("quiet", "progress"), ("no_q_limits", "q_limits")):
        if flag in given:
            given[argument] = not given.pop(flag)
    out = given.pop("out")
    if certificate and out is None:
        raise InputError("--save-certificate needs --out, the folder to save it in.")
    destination = Destination(name, network, given)
    subsystems = given.pop("subsystems", None)
    skip_unusable = given.pop("skip_unusable", False)
    if subsystems or skip_unusable:
        if not given["contingencies"]:
            raise InputError("--subsystems and --skip-unusable need a file in --contingencies.")
        given["contingencies"] = relax.ContingencyFile(
            given["contingencies"], subsystems=subsystems, skip_unusable=skip_unusable
        )
    if out is not None and not given.get("show_strategy"):
        destination.claim(out)
    if name == "scopf":
        result = called(relax.scopf, relax.scopf_strategy, network, given)
    else:
        result = getattr(relax, name)(network, **given)
    others = None if out is None else destination.solution_files(result)
    deliver(result, as_json, out, certificate=certificate, inputs=destination.inputs, others=others)


def main() -> None:
    """Run the ``relax`` command."""
    run_app(app, "relax")
