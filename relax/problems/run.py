"""What every problem has in common: a clock, notes, provenance, and a checked result at the end."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from types import FrameType
from typing import Any

from threadpoolctl import threadpool_limits

from relax.arrays import Complexes, Floats
from relax.checker.claims import gap_percent
from relax.checker.findings import TOLERANCE, Grade
from relax.checker.official import base_penalty, hard_violations
from relax.checker.physics import Reading, examine, generation_cost
from relax.clock import Clock
from relax.errors import require_positive
from relax.io.cases import Case, as_network
from relax.network.expansion import expand, topology_notes
from relax.network.pricing import is_official
from relax.network.settings import with_settings
from relax.network.states import point_of
from relax.problems.options import worker_count
from relax.problems.tables import state_tables
from relax.progress import Progress
from relax.results.certificate import NO_BOUND, Bound
from relax.results.provenance import provenance_of, recorded_result
from relax.results.result import Result


class Run:
    """One call of a problem."""

    def __init__(
        self,
        problem: str,
        case: Case,
        options: dict[str, Any],
        progress: Progress,
        workers: int | None = None,
    ) -> None:
        if options.get("time_limit") is not None:
            require_positive("The time limit", options["time_limit"])
        self.problem, self.options, self.progress = problem, options, progress
        self.workers = worker_count(workers)
        self.clock = Clock(options.get("time_limit"))
        with self.clock.phase("read"):
            network = as_network(case)
            self.network = with_settings(network, options)
        self.clock.add("read", network.origin.seconds if case is network else 0.0)
        with self.clock.phase("build"):
            self.circuit = expand(self.network)
        self.notes = [*self.network.notes, *topology_notes(self.circuit)]

    @property
    def is_official(self) -> bool:
        """Whether GO's objective applies, which prices the intact state's violations."""
        return "penalty" in self.options and is_official(self.network, self.options["penalty"])

    def allows(self, reading: Reading) -> bool:
        """Say whether an intact state breaks no hard limit or equation of this problem."""
        if self.is_official:
            return not hard_violations(self.network, reading)
        return reading.findings.largest <= TOLERANCE

    def read(self, x: Floats, steps: bool = True) -> Reading:
        """Have the checker examine an intact state."""
        with self.clock.phase("check"):
            return examine(self.network, point_of(self.circuit, x), steps=steps)

    def is_feasible(self, x: Floats) -> bool:
        """Return the checker's verdict on an intact state, whose controls may be between steps."""
        return self.allows(self.read(x, steps=False))

    def with_state(
        self,
        status: str,
        x: Floats,
        *,
        prices: Floats | None = None,
        flows: tuple[Complexes, Floats] | None = None,
        lower_bound: Bound = NO_BOUND,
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
            if self.is_official:
                penalty += base_penalty(self.network, reading.point)
        is_allowed = self.allows(reading)
        if is_allowed and not feasible:
            worst = reading.findings.violations(*Grade, most=1)[0]
            self.notes.append(
                "The intact state violates what GO's objective makes soft, and pays for it: "
                f"{worst}."
            )
        return self.result(
            status,
            objective=cost + penalty,
            cost=cost,
            penalty=penalty,
            lower_bound=lower_bound,
            gap_percent=gap_percent(cost + penalty, lower_bound.number) if is_allowed else None,
            ac_feasible=feasible,
            max_violation_pu=reading.findings.largest,
            **state_tables(self.circuit, x, prices, flows),
            **fields,
        )

    def result(
        self,
        status: str,
        lower_bound: Bound = NO_BOUND,
        proofs: Mapping[str, Any] | None = None,
        **fields: Any,
    ) -> Result:
        """Return a result with the run's notes, times and provenance.

        Args:
            proofs: Those of its claims other than the lower bound.
        """
        origin = self.network.origin
        scales = {"load_scale": origin.load_scale, "rating_scale": origin.rating_scale}
        return recorded_result(
            self.problem,
            status,
            clock=self.clock,
            notes=self.notes,
            provenance=provenance_of(origin, scales | self.options),
            lower_bound=lower_bound,
            proofs=proofs,
            **fields,
        )


@contextmanager
def running(
    problem: str,
    case: Case,
    options: dict[str, Any],
    show_progress: bool,
    workers: int | None = None,
) -> Iterator[Run]:
    """Open a run, with its progress on standard error if that is wanted."""
    progress = Progress()
    if show_progress:
        from relax.report.live import TerminalProgress

        progress = TerminalProgress()
    # The matrices here are sparse or small, so BLAS threads would only get in each other's way.
    with progress, threadpool_limits(1):
        run = Run(problem, case, options, progress, workers)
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
