"""What every problem has in common: a clock, notes, provenance, and a checked result at the end."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from types import FrameType
from typing import Any

from threadpoolctl import threadpool_limits

from relax.arrays import Complexes, Floats
from relax.checker.claims import gap_percent
from relax.checker.findings import TOLERANCE, Grade
from relax.checker.go_objective import base_penalty, hard_violations
from relax.checker.physics import Reading, examine, generation_cost
from relax.circuit.expansion import expand, topology_notes
from relax.circuit.pricing import has_go_objective
from relax.circuit.states import point_of
from relax.io.cases import Case, as_network
from relax.network.variants import with_options
from relax.report.result import Result
from relax.results.certificate import NO_BOUND, Bound
from relax.results.kept import kept_outages
from relax.results.schema import RELAXED_SCOPF
from relax.run.budget import Budget
from relax.run.clock import Clock
from relax.run.progress import Progress
from relax.run.provenance import provenance_of, recorded_result
from relax.run.settings import Settings, recorded
from relax.run.tables import state_tables
from relax.run.workers import worker_count


class Run:
    """One call of a problem.

    Args:
        keywords: The fields of ``settings`` that the problem takes.
    """

    def __init__(
        self,
        problem: str,
        case: Case,
        settings: Settings = Settings(),
        keywords: Sequence[str] = (),
        progress: Progress | None = None,
        workers: int | None = None,
    ) -> None:
        self.problem = problem
        self.settings = settings
        self.progress = progress or Progress()
        self.workers = worker_count(workers)
        self.clock = Clock(settings.time_limit)
        self.budget = Budget(self.clock)
        #: What the run has decided to do, in the form of ``provenance["strategy"]``.
        self.strategy: dict[str, Any] | None = None
        self._keywords = keywords
        self._facts: dict[str, Any] = {}
        self._warning: dict[str, Any] = {}
        with self.clock.phase("read"):
            self._given = network = as_network(case)
            self.network = with_options(network, recorded(settings))
        self.clock.add("read", network.origin.seconds if case is network else 0.0)
        with self.clock.phase("build"):
            self.circuit = expand(self.network)
        self.notes = [*self.network.notes, *topology_notes(self.circuit)]

    def resolve(self, **chosen: Any) -> None:
        """Replace settings that left a choice to the run by what it chose."""
        self.settings = replace(self.settings, **chosen)

    def record(self, **facts: Any) -> None:
        """Add to the options that the result records: the names of parts, and the outages."""
        self._facts |= facts

    def warn(self, text: str) -> None:
        """Put a warning into the result's notes, and into its message if it has no other."""
        self.notes.append(f"Warning: {text}")
        self._warning = {"message": self.notes[-1]}

    def recorded_options(self) -> dict[str, Any]:
        """Return the result's ``provenance["options"]``."""
        origin = self.network.origin
        scales = {"load_scale": origin.load_scale, "rating_scale": origin.rating_scale}
        return scales | recorded(self.settings, self._keywords) | self._facts

    @property
    def has_go_objective(self) -> bool:
        """Whether GO's objective applies, which prices the intact state's violations."""
        return "penalty" in self._keywords and has_go_objective(self.network, self.settings.penalty)

    def allows(self, reading: Reading) -> bool:
        """Say whether an intact state breaks no hard limit or equation of this problem."""
        if self.has_go_objective:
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
        cost = generation_cost(self.network, reading)
        feasible = reading.findings.largest <= TOLERANCE
        penalty = 0.0
        if "contingencies" in fields:
            kept = kept_outages(fields["contingencies"])
            cost += float(kept["redispatch_cost"].sum())
            penalty += float(kept["penalty"].sum())
            if self.has_go_objective:
                penalty += base_penalty(self.network, reading.point)
        is_allowed = self.allows(reading)
        # The point of a relaxed SCOPF has not been charged for its outages.
        has_gap = is_allowed and self.problem != RELAXED_SCOPF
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
            gap_percent=gap_percent(cost + penalty, lower_bound.number) if has_gap else None,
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
        provenance = provenance_of(self.network.origin, self.recorded_options(), self.settings)
        if self.strategy is not None:
            provenance["strategy"] = self.strategy
        return recorded_result(
            self.problem,
            status,
            clock=self.clock,
            notes=self.notes,
            provenance=provenance,
            lower_bound=lower_bound,
            proofs=proofs,
            network=None if self._given.origin.is_a_file else self._given,
            **self._warning | fields,
        )


@contextmanager
def running(
    problem: str,
    case: Case,
    settings: Settings,
    keywords: Sequence[str],
    show_progress: bool = False,
    workers: int | None = None,
) -> Iterator[Run]:
    """Open a run, with its progress on standard error if that is wanted."""
    progress = Progress()
    if show_progress:
        from relax.run.terminal_progress import TerminalProgress

        progress = TerminalProgress()
    # The matrices here are sparse or small, so BLAS threads would only get in each other's way.
    with progress, threadpool_limits(1):
        run = Run(problem, case, settings, keywords, progress, workers)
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
