"""The ``ucommit`` command. Its exit status is as for ``relax``."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import relax
import ucommit
from relax import InputError, extension

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Study = Annotated[
    str,
    Argument(
        metavar="STUDY",
        help="A TOML study, a JSON instance, RTS-GMLC's folder, demo, ieee30-acdc, or any case.",
    ),
]
ResultPath = Annotated[Path, Argument(metavar="RESULT", help="A result.json, or its folder.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON, and nothing else, on standard output.")]

LostLoadPrice = Annotated[float | None, Option(metavar="X", help="With recourse, in $/MWh.")]
Workers = Annotated[int | None, Option(metavar="N", help="Cores to use. Default: all.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="A Dask cluster to dispatch on.")]
_RISK = ("beta", "budget", "risk_model", "risk_weight", "risk_price", "aversion", "lost_load_price")


@app.callback()
def _root() -> None:
    """Unit commitment for ac-dc grids with CVaR risk, a checked schedule and a proven bound."""


@app.command()
def solve(
    study: Study = "demo",
    form: Annotated[
        str, Option(metavar="soc|qc|sdp|dc|lac", help="The network to commit on.")
    ] = "soc",
    method: Annotated[
        str, Option(metavar="reweighted|paper|milp", help="How to make it binary.")
    ] = "reweighted",
    n_1: Annotated[bool, Option("--n-1", help="Secure each hour against outages.")] = False,
    contingencies: Annotated[str | None, Option(metavar="X", help="As for relax scopf.")] = None,
    penalty: Annotated[float | None, Option(metavar="X", help="As for relax scopf.")] = None,
    unsecurable: Annotated[
        str, Option(metavar="penalise|set-aside", help="As for relax scopf, in each hour.")
    ] = "penalise",
    corrective: Annotated[str | None, Option(metavar="X", help="As for relax scopf.")] = None,
    redispatch_price: Annotated[
        float | None, Option(metavar="X", help="As for relax scopf.")
    ] = None,
    limits: Annotated[str, Option(metavar="all|flows", help="As for relax scopf.")] = "all",
    overload_tolerance: Annotated[
        float, Option(metavar="PERCENT", help="As for relax scopf.")
    ] = 0.0,
    beta: Annotated[float | None, Option(metavar="X", help="The CVaR's confidence level.")] = None,
    budget: Annotated[
        float | None, Option(metavar="X", help="Be robust to this share of buses at their worst.")
    ] = None,
    risk_model: Annotated[
        str | None, Option(metavar="paper|recourse", help="How samples count.")
    ] = None,
    risk_weight: Annotated[float | None, Option(metavar="X", help="Of the paper's CVaR.")] = None,
    risk_price: Annotated[
        float | None, Option(metavar="X", help="Of a shortage there, in $/MWh.")
    ] = None,
    aversion: Annotated[
        float | None, Option(metavar="X", help="With recourse, the CVaR's weight.")
    ] = None,
    lost_load_price: LostLoadPrice = None,
    target_gap: Annotated[float, Option(metavar="PERCENT", help="The gap to aim for.")] = 0.3,
    weight: Annotated[
        float | None,
        Option(
            "--l1-weight",
            "--weight",
            metavar="X",
            help="The l1 term's weight, in $. Not the risk's.",
        ),
    ] = None,
    sigma: Annotated[float, Option(metavar="X", help="Keeps the l1 weights finite.")] = 1e-3,
    trace_weight: Annotated[
        float | None, Option(metavar="X", help="The weight of the paper's trace term, in $.")
    ] = None,
    starts: Annotated[int, Option(metavar="N", help="Random first weights to try.")] = 0,
    repair: Annotated[bool, Option(help="Commit other units where an hour fails.")] = True,
    warm_start: Annotated[
        Path | None, Option(metavar="COMMITMENT", help="Start from this result or table.")
    ] = None,
    commitment: Annotated[
        Path | None, Option(metavar="COMMITMENT", help="Keep this result's or table's.")
    ] = None,
    solver: Annotated[str | None, Option(metavar="NAME", help="A cvxpy solver.")] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    time_limit: Annotated[
        float | None, Option(metavar="S", help="Stop improving after this.")
    ] = None,
    seed: Annotated[int, Option(metavar="N", help="For the random starts.")] = 0,
    strategy: Annotated[
        Path | None, Option(metavar="RESULT", help="Repeat the run of this result.")
    ] = None,
    show_strategy: Annotated[
        bool, Option("--show-strategy", help="Print what the run would do, and solve nothing.")
    ] = False,
    save_certificate: Annotated[
        bool, Option("--save-certificate", help="Save the proof of the bound even if it is huge.")
    ] = False,
    as_json: AsJson = False,
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="Write the result, its tables and its report here."),
    ] = None,
    quiet: Annotated[bool, Option("--quiet", "-q", help="Show no progress.")] = False,
) -> None:
    """Commit and dispatch the units, with every hour checked on the exact equations."""
    given = dict(locals())
    stated = {name.removeprefix("risk_"): given.pop(name) for name in _RISK}
    risk = {name: value for name, value in stated.items() if value is not None}
    with extension.recording_reads() as inputs:
        loaded = ucommit.load(study).with_risk(**risk)
    inputs += [Path(contingencies).expanduser()] if contingencies else []
    _require_in_model(loaded, risk)
    inputs += [own for own in (warm_start, commitment) if own and own.suffix.lower() == ".csv"]
    if out is not None and not show_strategy:
        extension.claim_folder(out, loaded.network, _tables(loaded, n_1), inputs)
    elif save_certificate:
        raise InputError("--save-certificate needs --out, the folder to save it in.")
    own = ("study", "as_json", "out", "quiet", "save_certificate")
    options = {name: value for name, value in given.items() if name not in own}
    options["progress"] = not quiet
    result = extension.called(ucommit.solve, ucommit.solve_strategy, loaded, options)
    extension.deliver(result, as_json, out, certificate=save_certificate or None, inputs=inputs)


def _require_in_model(study: "ucommit.Study", risk: dict[str, object]) -> None:
    unused = ("weight", "price") if study.has_recourse else ("aversion", "lost_load_price")
    for name in filter(risk.__contains__, unused):
        raise InputError(
            f"The risk's {name} has no part in the model '{study.risk.model}'. See --risk-model."
        )


def _tables(study: "ucommit.Study", n_1: bool) -> list[str]:
    """Return the tables that a schedule of a study may have, beyond those of the grid."""
    optional = {
        "storage": len(study.storage.name),
        "resources": len(study.resources.name) or study.has_recourse,
        "shortages": len(study.resources.uncertain),
        "contingencies": n_1 or study.transmission,
        "scenarios": study.has_recourse,
        "recourse": study.has_recourse,
        "kept_on": n_1,
        "actions": n_1,
        "shedding": study.transmission,
        "congestion": study.transmission,
    }
    always = ["commitment", "hours", "prices", "iterations", "shortfalls"]
    return always + [name for name, is_there in optional.items() if is_there]


@app.command()
def check(study: Study, result: ResultPath, as_json: AsJson = False) -> None:
    """Recompute a schedule's feasibility, cost and bound from the study alone."""
    extension.deliver_check(ucommit.check(study, result), as_json, "$")


@app.command()
def evaluate(
    study: Study,
    result: ResultPath,
    as_json: AsJson = False,
    beta: Annotated[
        float | None, Option(metavar="X", help="The confidence level. Default: the result's.")
    ] = None,
) -> None:
    """Price a schedule's shortage, in $, on the samples of another study of the same grid."""
    from ucommit.io.studies import as_named_for

    solved = relax.load_result(result)
    loaded = ucommit.load(str(as_named_for(solved, study)))
    table = ucommit.evaluate(loaded, solved, beta)
    for note in (*loaded.notes, *table.attrs["notes"]):
        typer.echo(f"Note: {note}", err=True)
    typer.echo(
        table.to_json(orient="records") if as_json else table.round(2).to_string(index=False)
    )


@app.command()
def redispatch(
    study: Study,
    commitment: Annotated[Path, Argument(metavar="COMMITMENT", help="A result, or a CSV table.")],
    beta: Annotated[float | None, Option(metavar="X", help="The CVaR's confidence level.")] = None,
    lost_load_price: LostLoadPrice = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Dispatch a commitment in each sample of a study, and give its cost and unserved energy."""
    stated = {"beta": beta, "lost_load_price": lost_load_price}
    loaded = ucommit.load(study).with_risk(
        **{k: own for k, own in stated.items() if own is not None}
    )
    for note in loaded.notes:
        typer.echo(f"Note: {note}", err=True)
    found = ucommit.redispatch(loaded, commitment, workers=workers, scheduler=scheduler)
    table = found.table
    typer.echo(
        table.to_json(orient="records")
        if as_json
        else f"{table.round(3).to_string(index=False)}\n\n{found}"
    )
    raise typer.Exit(int(not table["ac_feasible"].all()))


def main() -> None:
    """Run the ``ucommit`` command."""
    extension.run_app(app, "ucommit")
