"""Power flow at the file's set points."""

from relax.circuit.response import Policy
from relax.intact.scheduled import scheduled_flow
from relax.io.cases import Case
from relax.report.result import Result
from relax.run.context import running
from relax.run.settings import Settings, keywords_of, takes_settings


@takes_settings(Settings)
def power_flow(
    network: Case,
    *,
    q_limits: bool = True,
    single_slack: bool = False,
    settings: Settings = Settings(),
) -> Result:
    """Solve the ac-dc power flow at the case's own set points.

    Args:
        network: A :class:`Network`, or anything that :func:`load` accepts.
        q_limits: Let a bus lose its voltage when its reactive power reaches a limit.
        single_slack: Put each island's whole imbalance on one unit at its reference bus, whatever
            its limits. By default it is shared by AGC.
        settings: A record of these options. A keyword overrides its field.
    """
    with running("power_flow", network, settings, keywords_of(power_flow)) as run:
        x = scheduled_flow(run, Policy(settings.q_limits, settings.single_slack, bus_types=True))
        return x if isinstance(x, Result) else run.with_state("solved", x)
