"""Run the compiled kernel on a list of outages."""

from __future__ import annotations

import threading
from collections.abc import Sequence

import numpy as np

from relax.arrays import Floats, Ints
from relax.circuit.circuit import Circuit
from relax.circuit.response import Policy, respond
from relax.network.outages import Outage
from relax.powerflow.batched import data
from relax.powerflow.batched.compiler import has_machine_code
from relax.powerflow.batched.further_limits import has_further_limits, with_further_limits
from relax.powerflow.batched.islands import tail_signatures
from relax.powerflow.batched.kernel import solve_outages
from relax.powerflow.batched.plan import Plan
from relax.powerflow.batched.tail_plan import TailPlan, Variant
from relax.powerflow.limits import Limits


def is_compiled(intact: Circuit) -> bool:
    """Say whether the engine can solve a network's outages without compiling anything first."""
    has_tail = len(intact.dc_buses) or len(intact.line_from)
    return has_machine_code(solve_outages) and (not has_tail or has_machine_code(tail_signatures))


class Engine:
    """The batched solver for one network. Threads may share it.

    Attributes:
        is_shiftable: The entries of the intact state that may differ between the outages of a call.
    """

    def __init__(self, intact: Circuit, policy: Policy, limits: Limits) -> None:
        self.intact = intact
        self.policy = policy
        self.limits = limits
        self.plan = Plan(intact, policy, limits)
        self.tail_plan = TailPlan(self.plan, limits)
        self._usual = respond(intact.after(Outage("", ())), policy)
        self._usual_variant = self.tail_plan.variant(self._usual)
        #: For each outage seen: what it removes, and its own rules if the usual ones do not fit.
        self._known: dict[Outage, tuple[Ints, Ints, Variant | None]] = {}
        self._scratch = threading.local()
        at = intact.layout
        self.is_shiftable = self.tail_plan.local >= 0
        self.is_shiftable[at.shunt_b] = True
        self.is_shiftable[at.vm[intact.units.bus[self.plan.elements.unit_regulates]]] = False

    def load(self) -> None:
        """Load the machine code, compiling it if this is its first use on this machine."""
        self.solve([Outage("", ())], self.intact.idle, (0.0, 0.0, 0.0), False, tries=0)

    def has_own_rules(self, outage: Outage) -> bool:
        """Say whether a solved outage changed the role of anything on the dc side."""
        return self._known[outage][2] is not None

    def solve(
        self,
        outages: Sequence[Outage],
        base: Floats,
        tolerances: Sequence[float],
        keep_states: bool,
        *,
        shifts: Floats | None = None,
        drawn: Floats | None = None,
        tries: int = 2,
    ) -> data.Sweep:
        """Solve outages from the intact state ``base``.

        Args:
            tolerances: See :class:`~relax.powerflow.batched.data.Sweep`.
            shifts: For each outage, a change to the shiftable entries of ``base``.
            drawn: For each outage, the power drawn beyond the load, by equation row.
            tries: With 2, those that fail get a careful second try. With 0 nothing is solved.
        """
        plan = self.plan
        count = len(outages)
        size = self.intact.layout.size
        measures_more = has_further_limits(self.limits)
        elements = plan.elements_at(base)
        if not hasattr(self._scratch, "work"):
            self._scratch.work = plan.work(self.tail_plan.size)
        work = self._scratch.work
        self._learn([outage for outage in outages if outage not in self._known], work)
        listed, rules = self._list(outages, base, shifts, drawn)
        points = plan.set_points(base, self.limits.intact_excess(base))
        states = np.tile(base, (count * (keep_states or measures_more), 1)).reshape(-1, size)
        if shifts is not None and len(states):
            states += shifts
        # Untouched pages of this buffer take no memory, so it costs only what is found.
        capacity = 2 * count * (self.limits.first_group + len(self.intact.island))
        out = data.Sweep(
            status=np.zeros(count, np.int64),
            figures=np.zeros((count, len(data.FIGURES))),
            worst_row=np.zeros(count, np.int64),
            states=states,
            found=np.empty((3, capacity)),
            found_count=np.zeros(1, np.int64),
            tolerances=np.array(tolerances, float),
        )
        shared = np.empty(len(work.factors) + len(work.active))
        arguments = (
            plan.pattern,
            elements,
            self.tail_plan.tail,
            rules,
            listed,
            points,
            work,
            shared,
        )
        # Outages that are near in the elimination order make the same rows of the factors stale.
        order = np.argsort(
            [self._place(*self._known[outage][:2]) for outage in outages], kind="stable"
        )
        solve_outages(*arguments, order[: count * (tries > 0)], False, out)
        failed = np.flatnonzero(out.status != data.SOLVED)
        if tries > 1 and failed.size and (self.policy.q_limits or self.tail_plan.size):
            solve_outages(*arguments, failed, True, out)
        out = out._replace(found=out.found[:, : out.found_count[0]].copy())
        if measures_more:
            return with_further_limits(out, self.limits, listed, elements.branch_y, points.excess)
        return out

    def _place(self, branches: Ints, units: Ints) -> int:
        grid = self.plan.elements
        if len(branches):
            return int(grid.ends[0, branches[0]])
        return int(grid.unit_node[units[0]]) if len(units) else 0

    def _list(
        self, outages: Sequence[Outage], base: Floats, shifts: Floats | None, drawn: Floats | None
    ) -> tuple[data.Outages, data.TailRules]:
        """Return the outages for the kernel, and the variants of the tail's rules for them."""
        known = [self._known[outage] for outage in outages]
        entry = self.tail_plan.tail.entry
        moves = np.zeros((len(outages), len(entry))) if shifts is None else shifts[:, entry]
        has_own = np.array([variant is not None for _, _, variant in known]) | moves.any(axis=1)
        variants = [known[k][2] or self._usual_variant for k in np.flatnonzero(has_own)]
        bases = np.vstack([base[entry], base[entry] + moves[has_own]])
        rules = self.tail_plan.stacked([self._usual_variant, *variants], bases)
        return self._packed(outages, known, np.cumsum(has_own) * has_own, shifts, drawn), rules

    def _learn(self, outages: list[Outage], work: data.Work) -> None:
        """Find out which outages change the converters' roles, and write those their own rules."""
        intact = self.intact
        plan = self.plan
        removed: list[tuple[Ints, Ints, Variant | None]] = [
            (np.array(sorted(set(o.rows("branch"))), int), np.array(o.rows("generator"), int), None)
            for o in outages
        ]
        special = np.array(
            [any(kind not in ("branch", "generator") for kind, _ in o.elements) for o in outages],
            bool,
        )
        if outages and self.tail_plan.size:
            signatures = np.zeros((len(outages) + 1, len(self.tail_plan.nodes)), np.int64)
            tail_signatures(
                plan.pattern.interior,
                plan.elements,
                self._packed(outages, removed, np.zeros(len(outages), np.int64)),
                work,
                signatures,
            )
            special |= (signatures[1:] != signatures[0]).any(axis=1)
        for k in np.flatnonzero(special):
            state = intact.after(outages[k])
            branches = np.flatnonzero(intact.branches.in_service & ~state.branches.in_service)
            units = np.flatnonzero(intact.units.in_service & ~state.units.in_service)
            removed[k] = (branches, units, self.tail_plan.variant(respond(state, self.policy)))
        self._known.update(zip(outages, removed, strict=True))

    def _packed(
        self,
        outages: Sequence[Outage],
        removed: list[tuple[Ints, Ints, Variant | None]],
        variant: Ints,
        shifts: Floats | None = None,
        drawn: Floats | None = None,
    ) -> data.Outages:
        branches = [own[0] for own in removed]
        units = [own[1] for own in removed]
        by_area = self.intact.network.go_rules and not self.policy.single_slack
        responds = [self.intact.in_area_of(outage) for outage in outages if by_area]
        return data.Outages(
            np.cumsum([0, *map(len, branches)]),
            np.concatenate(branches),
            np.cumsum([0, *map(len, units)]),
            np.concatenate(units),
            variant,
            np.array(responds, bool).reshape(len(responds), len(self.intact.units)),
            *self.plan.node_changes(len(outages), shifts, drawn),
        )
