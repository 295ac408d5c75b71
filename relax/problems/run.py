"""What every problem has in common: a clock, notes, provenance, and a checked result at the end."""

from __future__ import annotations

import platform
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from types import FrameType
from typing import Any

from threadpoolctl import threadpool_limits

from relax import __version__
from relax.arrays import Complexes, Floats
from relax.checker.claims import gap_percent
from relax.checker.findings import TOLERANCE
from relax.checker.official import base_penalty
from relax.checker.physics import Reading, examine, generation_cost
from relax.clock import Clock
from relax.errors import require_positive
from relax.io.cases import Case, as_network
from relax.network.expansion import expand, topology_notes
from relax.network.settings import with_settings
from relax.network.states import point_of
from relax.problems.tables import state_tables
from relax.progress import Progress
from relax.results.result import Result

_LIBRARIES = ("numpy", "scipy", "casadi", "cvxpy", "clarabel")


class Run:
    """One call of a problem."""

    def __init__(
        self, problem: str, case: Case, options: dict[str, Any], progress: Progress
    ) -> None:
        if options.get("time_limit") is not None:
            require_positive("The time limit", options["time_limit"])
        self.problem, self.options, self.progress = problem, options, progress
        self.clock = Clock(options.get("time_limit"))
        with self.clock.phase("read"):
            network = as_network(case)
            self.network = with_settings(network, options)
        self.clock.add("read", network.origin.seconds if case is network else 0.0)
        with self.clock.phase("build"):
            self.circuit = expand(self.network)
        self.notes = [*self.network.notes, *topology_notes(self.circuit)]

    def read(self, x: Floats, steps: bool = True) -> Reading:
        """Have the checker examine an intact state."""
        with self.clock.phase("check"):
            return examine(self.network, point_of(self.circuit, x), steps=steps)

    def is_feasible(self, x: Floats) -> bool:
        """Return the checker's verdict on an intact state, whose controls may be between steps."""
        return self.read(x, steps=False).findings.largest <= TOLERANCE

    def with_state(
        self,
        status: str,
        x: Floats,
        *,
        prices: Floats | None = None,
        flows: tuple[Complexes, Floats] | None = None,
        lower_bound: float | None = None,
        **fields: Any,
    ) -> Result:
        """Return a result with a dispatch. Its cost and feasibility come from the checker.

        Args:
            flows: The ac and dc flows of a model whose flows do not follow from its voltages.
        """
        reading = self.read(x)
        cost, feasible = (
            generation_cost(self.network, reading),
            reading.findings.largest <= TOLERANCE,
        )
        penalty = 0.0
        if "contingencies" in fields:
            cost += float(fields["contingencies"]["redispatch_cost"].sum())
            penalty += float(fields["contingencies"]["penalty"].sum())
            if self.options["penalty"] is None:
                penalty += base_penalty(self.network, reading.point)
        return self.result(
            status,
            objective=cost + penalty,
            cost=cost,
            penalty=penalty,
            lower_bound=lower_bound,
            gap_percent=gap_percent(cost + penalty, lower_bound) if feasible else None,
            ac_feasible=feasible,
            max_violation_pu=reading.findings.largest,
            **state_tables(self.circuit, x, prices, flows),
            **fields,
        )

    def result(self, status: str, **fields: Any) -> Result:
        """Return a result with the run's notes, times and provenance."""
        origin = self.network.origin
        provenance = {
            "case": origin.source,
            "sha256": origin.sha256,
            "edits": list(origin.edits),
            "options": {
                "load_scale": origin.load_scale,
                "rating_scale": origin.rating_scale,
                **self.options,
            },
            "versions": {"acdc-relax": __version__, "python": platform.python_version()}
            | {name: metadata.version(name) for name in _LIBRARIES},
        }
        return Result(
            problem=self.problem,
            status="interrupted" if status == "time_limit" and self.clock.interrupted else status,
            seconds=self.clock.seconds(),
            notes=tuple(dict.fromkeys(self.notes)),
            provenance=provenance,
            **fields,
        )


@contextmanager
def running(
    problem: str, case: Case, options: dict[str, Any], show_progress: bool
) -> Iterator[Run]:
    """Open a run, with its progress on standard error if that is wanted."""
    progress = Progress()
    if show_progress:
        from relax.report.live import TerminalProgress

        progress = TerminalProgress()
    # The matrices here are sparse or small, so BLAS threads would only get in each other's way.
    with progress, threadpool_limits(1):
        run = Run(problem, case, options, progress)
        with interruptible(run.clock):
            yield run


@contextmanager
def interruptible(clock: Clock) -> Iterator[None]:
    """Let the first Ctrl-C end the run as its time limit would. A second one aborts it."""

    def handle(number: int, frame: FrameType | None) -> None:
        if clock.interrupted:
            raise KeyboardInterrupt
        clock.interrupt()

    is_ours = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if is_ours:
        signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        if is_ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
