"""The arguments and options that commands share."""

from pathlib import Path
from typing import Annotated

from typer import Option

AsJson = Annotated[bool, Option("--json", help="Print JSON, and nothing else, on standard output.")]
Out = Annotated[
    Path | None,
    Option("--out", metavar="DIR", help="Write the result, its tables and its report here."),
]
Unsecurable = Annotated[
    str,
    Option(metavar="penalise|set-aside", help="What to do with outages that cannot be secured."),
]
SaveCertificate = Annotated[
    bool, Option("--save-certificate", help="Save the proof of the bound even if it is huge.")
]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Show no progress.")]
TimeLimit = Annotated[
    float | None,
    Option(
        "--time-limit",
        metavar="S",
        help="Stop after this many seconds, with the best point so far.",
    ),
]
Bound = Annotated[
    str,
    Option(
        "--bound", metavar="soc|qc|sdp|none", help="The relaxation that proves the lower bound."
    ),
]
SecureBound = Annotated[
    str,
    Option(
        "--bound",
        metavar="auto|soc|qc|sdp|none",
        help="The relaxation that proves the lower bound. auto uses the SDP where it can.",
    ),
]
Contingencies = Annotated[
    str | None,
    Option(
        "--contingencies",
        metavar="X",
        help="A CSV, .con or contab file, or kinds joined by commas: "
        "all, own, branches, generators, converters, dc-branches, dc-lines, dc-generators. "
        "Default: the case's own list, else all.",
    ),
]
Penalty = Annotated[
    float | None,
    Option(metavar="X", help="$/h per MVA of violation. Default: 5000, or GO's own objective."),
]
TargetGap = Annotated[
    float | None,
    Option(metavar="PERCENT", help="Strengthen the bound until the gap is this small."),
]
Objective = Annotated[
    str, Option(metavar="cost|losses|redispatch|voltage", help="What to minimise.")
]
Limits = Annotated[str, Option(metavar="all|flows", help="The limits that hold after an outage.")]
OverloadTolerance = Annotated[
    float, Option(metavar="PERCENT", help="Raise every rating after an outage by this much.")
]
Seed = Annotated[int, Option(metavar="N", help="For random starts.")]
MaxClique = Annotated[
    int | None,
    Option(
        "--max-clique", metavar="N", help="The largest SDP block. Smaller is faster and weaker."
    ),
]
Solver = Annotated[
    str | None,
    Option(
        "--solver", metavar="NAME", help="A cvxpy solver. Default: licensed MOSEK, else Clarabel."
    ),
]
Workers = Annotated[
    int | None, Option("--workers", metavar="N", help="Cores to use. Default: all.")
]
Scheduler = Annotated[
    str | None,
    Option("--scheduler", metavar="ADDRESS", help="Use this Dask cluster instead of local cores."),
]
Engine = Annotated[
    str, Option("--engine", metavar="auto|batched|plain", help="The power flow for outages.")
]
Filter = Annotated[
    str,
    Option(
        "--filter",
        metavar="NAME",
        help="Outages to work on first: none, violated, top, severity, dominance or worst.",
    ),
]
Ranking = Annotated[
    str,
    Option(
        "--ranking",
        metavar="NAME",
        help="Static order of outages: utilisation, capacity or impedance.",
    ),
]
TopFraction = Annotated[
    float, Option("--top-fraction", metavar="X", help="What the top and severity filters take.")
]
NoQLimits = Annotated[
    bool, Option("--no-q-limits", help="Hold voltages whatever the reactive power.")
]
Agc = Annotated[
    bool,
    Option("--agc", help="Balance by AGC within all limits, whatever the file's own tool does."),
]
Subsystems = Annotated[
    Path | None,
    Option(metavar="FILE", help="The .sub file of a .con file. Default: the one beside it."),
]
SkipUnusable = Annotated[
    bool,
    Option("--skip-unusable", help="Go on without the outages of a .con file that cannot be used."),
]
SingleSlack = Annotated[
    bool, Option("--single-slack", help="One slack unit per island, instead of AGC.")
]
WarmStart = Annotated[
    Path | None, Option(metavar="RESULT", help="Start from this result's dispatch.")
]
