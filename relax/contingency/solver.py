"""Solve lists of outages, with the batched engine or the plain one. This is what a worker holds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from relax.arrays import Flags, Floats, Ints, best_of_each, rank_within, sum_by
from relax.circuit.circuit import Circuit
from relax.circuit.corrective_controls import CorrectiveActions, CorrectiveControls
from relax.circuit.expansion import expand
from relax.circuit.pricing import Pricing
from relax.circuit.response import Policy, Response, respond
from relax.errors import InputError
from relax.network.model import Network
from relax.network.outages import Outage
from relax.powerflow.equations import Equations
from relax.powerflow.limits import NOTICEABLE_CHANGE, Limits, limit_of
from relax.powerflow.newton import Flow, System
from relax.run.tuning import OutageSettings

if TYPE_CHECKING:
    from relax.powerflow.batched.data import Sweep
    from relax.powerflow.batched.engine import Engine

#: Violations are counted beyond this, in per unit. Masters aim for zero, so a step that falls a
#: hair short of its linearisation is not punished, and the checker still finds no violation.
ALLOWANCE = 5e-7
#: A limit is near if it is within this fraction of its size.
NEAR = 0.1
#: Of the outages of a chunk that bring a limit near without violating it, this many are reported.
_NEAREST = 3
#: Responses and states are kept while they hold no more than this many numbers.
KEPT_NUMBERS = 3_000_000


@dataclass
class Chunk:
    """What the power flow made of some outages.

    Attributes:
        violation: Per outage: the charge on its violations and its action, or NaN if unsolved.
        outage, row, excess: The sides of limits that are violated or near.
        states: The solved state vectors by outage, if they were asked for.
    """

    outages: Ints
    violation: Floats
    outage: Ints
    row: Ints
    excess: Floats
    states: dict[int, Floats] = field(default_factory=dict)

    @staticmethod
    def join(parts: Sequence[Chunk]) -> Chunk:
        """Put chunks together."""
        names = ("outages", "violation", "outage", "row", "excess")
        arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        return Chunk(**arrays, states={k: x for part in parts for k, x in part.states.items()})


def choose_engine(
    intact: Circuit, outages: int, engine: str, settings: OutageSettings, sweeps: int = 1
) -> str:
    """Resolve ``auto`` to ``batched`` or ``plain``, for a job of about so many sweeps.

    The choice rests on the size alone, so that an answer does not depend on what is compiled.
    """
    at = intact.layout
    tail = 13 * len(at.converter_p) + len(at.dc_vm) + len(at.dc_current) + 7 * len(intact.line_from)
    is_small = outages * len(intact.nodes) * sweeps <= settings.plain_up_to_nodes
    is_small |= outages <= settings.plain_up_to_outages
    suits = not is_small and tail <= settings.batched_up_to_dc_unknowns
    units = intact.units
    may_move = (units.participation > 0) | ("generators" in intact.network.corrective.reach)
    if np.any(units.in_service & (units.q_per_p != 0) & may_move):
        if engine == "batched":
            raise InputError(
                "The batched engine models no dispatchable loads that move after an outage. "
                "Use 'plain'."
            )
        return "plain"
    return engine if engine != "auto" else "batched" if suits else "plain"


class OutageSolver:
    """Solves the outages of one network, named by their positions in ``outages``."""

    def __init__(
        self,
        intact: Circuit,
        outages: Sequence[Outage],
        policy: Policy = Policy(),
        engine: str = "auto",
        penalty: float | None = None,
        settings: OutageSettings = OutageSettings(),
    ) -> None:
        self.settings = settings
        self.intact = intact
        self.outages = outages
        self.policy = policy
        self.penalty = penalty
        self.pricing = Pricing.of(intact.network, penalty, len(outages))
        self.controls = CorrectiveControls.of(intact, self.pricing, outages)
        self.batched = choose_engine(intact, len(outages), engine, settings) == "batched"
        #: The batched engine has one load and one range for each node, so it cannot solve these.
        self.changes_nodes = np.array([_changes_nodes(intact, own) for own in outages], bool)
        self.equations = Equations(intact)
        self.limits = Limits(self.equations)
        self.capacity = KEPT_NUMBERS // intact.layout.size
        self._responses = lru_cache(self.capacity // 4)(
            lambda k: respond(intact.after(outages[k]), policy)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """Send only the network to a worker, which works out the rest for itself."""
        return _rebuild, (
            self.intact.network,
            self.outages,
            self.policy,
            "batched" if self.batched else "plain",
            self.penalty,
            self.settings,
        )

    @cached_property
    def engine(self) -> Engine:
        """The batched engine. Importing it loads numba."""
        from relax.powerflow.batched.engine import Engine

        return Engine(self.intact, self.policy, self.limits)

    @cached_property
    def intact_response(self) -> Response:
        """The rules with nothing lost."""
        return respond(self.intact, self.policy)

    def response(self, k: int) -> Response:
        """Return the rules of outage ``k``."""
        return self._responses(k)

    def system(self, k: int, base: Floats, action: Floats | None = None) -> System:
        """Return the plain solver's equations for outage ``k``, after an action of the controls."""
        return System(self.equations, self.response(k), *self.controls.apply(base, action))

    def flow(self, k: int, base: Floats, start: Floats | None = None) -> Flow | None:
        """Solve outage ``k`` with the plain solver. From a solved ``start`` that takes no step."""
        return self.system(k, base).solve(start)

    def run_engine(
        self,
        outages: Ints,
        base: Floats,
        near: float,
        keep_states: bool,
        actions: CorrectiveActions | None = None,
    ) -> Sweep:
        """Return the batched engine's raw answer. Either all outages have an action, or none."""
        listed = [self.outages[k] for k in outages]
        solve = partial(self.engine.solve, tolerances=(ALLOWANCE, 2 * ALLOWANCE, near))
        if not actions:
            return solve(listed, base, keep_states=keep_states)
        applied = [self.controls.apply(base, actions[k]) for k in outages.tolist()]
        moved, drawn = map(np.array, zip(*applied, strict=True))
        # An outage that is solved alone may have moved any set point.
        base = moved[0] if len(outages) == 1 else base
        return solve(listed, base, keep_states=keep_states, shifts=moved - base, drawn=drawn)

    def is_hard(self, row: Ints) -> Flags:
        """Say which rows are hard limits, which the search charges at the last slope."""
        return self.limits.is_voltage(limit_of(row)) & self.pricing.is_go

    def charges(self, row: Ints, excess: Floats) -> tuple[Floats, Floats]:
        """Return the charge on the excess of some rows, and its slope."""
        pricing = self.pricing
        hard = self.is_hard(row)
        return (
            np.where(hard, pricing.slopes[-1] * excess.clip(0), pricing.charge(excess)),
            np.where(hard, pricing.slopes[-1], pricing.slope(excess)),
        )

    def sweep(
        self,
        outages: Ints,
        base: Floats,
        near: float,
        keep_states: bool,
        actions: CorrectiveActions | None = None,
    ) -> Chunk:
        """Run the power flow for some outages.

        Args:
            near: Also report limits that are within this fraction of being violated.
        """
        actions = actions or {}
        is_plain = self.changes_nodes[outages] | (not self.batched)
        flows = {
            k: self.system(k, base, actions.get(k)).solve() for k in outages[is_plain].tolist()
        }
        parts = []
        if (batched := outages[~is_plain]).size:
            batches = [
                self._batch(group, base, near, keep_states, actions)
                for group in self._groups(batched, actions)
            ]
            parts.append(self._charged(Chunk.join(batches), actions))
        if flows or not parts:
            parts.append(self.measure(flows, base, near, actions))
        chunk = Chunk.join(parts)
        chunk.states = chunk.states if keep_states else {}
        within = chunk.excess <= ALLOWANCE
        keep = ~within | (rank_within(2 * chunk.row + within, -chunk.excess) < _NEAREST)
        keep |= np.isin(chunk.outage, list(actions))
        chunk.outage = chunk.outage[keep]
        chunk.row = chunk.row[keep]
        chunk.excess = chunk.excess[keep]
        return chunk

    def _groups(self, outages: Ints, actions: CorrectiveActions) -> list[Ints]:
        """Split outages into those that the engine can solve in one call."""
        acting = outages[np.isin(outages, list(actions))]
        fixed = np.flatnonzero(~self.engine.is_shiftable[self.controls.shifted])
        is_alone = np.array([actions[k][fixed].any() for k in acting.tolist()], bool)
        groups = [outages[~np.isin(outages, acting)], acting[~is_alone], *acting[is_alone, None]]
        return [group for group in groups if group.size]

    def _batch(
        self,
        outages: Ints,
        base: Floats,
        near: float,
        keep_states: bool,
        actions: CorrectiveActions,
    ) -> Chunk:
        has_actions = outages[0] in actions
        raw = self.run_engine(outages, base, near, keep_states, actions if has_actions else None)
        position, row = raw.found[:2].astype(int)
        limits = row >= 0
        kept = np.flatnonzero(raw.solved() & keep_states)
        states = {int(outages[k]): raw.states[k] for k in kept}
        found = (outages[position[limits]], row[limits], raw.found[2, limits])
        return Chunk(outages, raw.violation(), *found, states)

    def _charged(self, chunk: Chunk, actions: CorrectiveActions) -> Chunk:
        """Replace each outage's sum of violations by their charge, where the two differ."""
        if self.pricing.is_go:
            worse = best_of_each(
                limit_of(chunk.row) * len(self.outages) + chunk.outage, chunk.excess
            )
            charge, _ = self.charges(chunk.row[worse], chunk.excess[worse] - ALLOWANCE)
            total = sum_by(chunk.outage[worse], charge, len(self.outages))[chunk.outages]
            chunk.violation = np.where(np.isnan(chunk.violation), np.nan, total)
        if actions:
            paid = [
                self.controls.charge(k, actions[k]) if k in actions else 0.0 for k in chunk.outages
            ]
            chunk.violation = chunk.violation + paid
        return chunk

    def measure(
        self, flows: dict[int, Flow | None], base: Floats, near: float, actions: CorrectiveActions
    ) -> Chunk:
        """Describe outages that the plain solver has solved, or has failed on."""
        before = self.limits.intact_excess(base)
        violation = np.full(len(flows), np.nan)
        found = [np.zeros((3, 0))]
        for position, (k, flow) in enumerate(flows.items()):
            if flow is not None:
                excess = self.limits.excess(self.response(k), flow).ravel()
                violation[position] = (excess.reshape(-1, 2).max(axis=1) - ALLOWANCE).clip(0).sum()
                rows = np.flatnonzero(
                    excess > -near * self.limits.size(limit_of(np.arange(len(excess))))
                )
                moved = (
                    np.abs(excess[rows] - np.r_[before, np.inf][rows.clip(max=len(before))])
                    > NOTICEABLE_CHANGE
                )
                rows = rows[moved | (excess[rows] > ALLOWANCE)]
                found.append(np.array([np.full(len(rows), k), rows, excess[rows]]))
        outage, row, excess = np.hstack(found)
        states = {k: flow.x for k, flow in flows.items() if flow}
        outages = np.array(list(flows), int)
        chunk = Chunk(outages, violation, outage.astype(int), row.astype(int), excess, states)
        return self._charged(chunk, actions)


def _changes_nodes(intact: Circuit, outage: Outage) -> bool:
    has_other_limits = intact.emergency_nodes_after(outage) is not intact.emergency_nodes
    return has_other_limits or bool(outage.load_changes)


def _rebuild(network: Network, *choices: Any) -> OutageSolver:
    return OutageSolver(expand(network), *choices)
