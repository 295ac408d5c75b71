"""Lay out the tail, and translate the plain solver's response rules for it."""

from dataclasses import dataclass

import numpy as np

from relax.arrays import Floats
from relax.circuit.response import Response
from relax.powerflow.batched.data import DEAD, PHYSICS, RULE, Tail, TailRules
from relax.powerflow.batched.plan import Plan
from relax.powerflow.limits import Limits

#: Room for this many more groups than the intact grid has islands.
_MOST_NEW_GROUPS = 4


@dataclass(frozen=True, eq=False)
class Variant:
    """One state's rules. The targets are ``on_base @ x⁰[tail.entry]`` plus those in ``rules``."""

    rules: TailRules
    on_base: Floats


class TailPlan:
    """Numbers the tail's unknowns. ``local`` maps a state entry to its unknown, or to -1."""

    def __init__(self, plan: Plan, limits: Limits) -> None:
        self.plan = plan
        self.limits = limits
        intact = plan.intact
        at = plan.intact.layout
        stations = intact.converters
        dc = intact.dc_branches
        self.nodes = plan.order[plan.pattern.interior :]
        lines = at.p[len(intact.network.generators) :]
        own = np.r_[
            at.dc_vm,
            lines,
            at.dc_p,
            at.dc_current,
            at.converter_p,
            at.converter_q,
            at.converter_p_dc,
        ]
        entry = np.r_[
            np.column_stack([at.va[self.nodes], at.vm[self.nodes]]).ravel(),
            own,
            at.converter_current,
            at.station_p,
            at.station_q,
        ]
        # Each group that the tail balances has a signal, a shortfall and a member of its own.
        self.size = len(entry) + 2 * min(
            len(stations) + len(intact.line_from) + len(intact.dc_generators),
            _MOST_NEW_GROUPS + len(np.unique(intact.island)),
        )
        self.local = local = np.full(at.size, -1)
        local[entry] = np.arange(len(entry))
        matrix, constant = intact.linear_part
        linear = np.zeros((self.size, self.size))
        offset = np.zeros(self.size)
        linear[: len(entry), : len(entry)] = matrix[entry][:, entry].toarray()
        offset[: len(entry)] = constant[entry]
        inner = intact.station_branch
        branches = intact.branches
        soft = np.arange(len(at.vm), len(limits.entries))
        unknowns = (
            at.converter_p,
            at.converter_q,
            at.converter_p_dc,
            at.converter_current,
            at.station_p,
            at.va[intact.converter_node],
            at.va[intact.filter_node],
        )
        self.tail = Tail(
            entry=entry,
            linear=linear,
            constant=offset,
            converters=local[np.array(unknowns)],
            station_q=local[at.station_q],
            loss_c=stations.loss_c.copy(),
            filter_b=stations.filter_b * stations.in_service,
            filter_slot=plan.slots(intact.filter_node, intact.filter_node),
            inner=np.array(
                [
                    inner,
                    local[at.va[branches.from_bus[inner]]],
                    local[at.va[branches.to_bus[inner]]],
                    intact.station_of_branch,
                ]
            ),
            dc=local[np.array([at.dc_current, at.dc_vm[dc.from_bus], at.dc_vm[dc.to_bus]])],
            dc_rating=dc.emergency_rating.copy(),
            soft=local[limits.entries[soft]],
            soft_limit=limits.first_entry + soft,
            soft_range=np.array([limits.lower[soft], limits.upper[soft]]),
        )

    def variant(self, response: Response) -> Variant:
        """Restate the rules that concern the tail. Any that do not fit make the solve fail."""
        circuit = response.circuit
        balancing = response.balancing
        entry = self.tail.entry
        size = self.size
        known = len(entry)
        nodes = len(circuit.nodes)
        kind = np.full(size, DEAD)
        member, shortfall_of = np.zeros((2, size), np.int64)
        gain = np.zeros((size, size))
        on_base = np.zeros((size, known))
        target = np.zeros(size)
        lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
        kind[:known] = np.where(circuit.live[entry], PHYSICS, DEAD)
        own = np.flatnonzero(self.local[response.entry] >= 0)
        rows = self.local[response.entry[own]]
        kind[rows] = RULE
        target[rows] = response.offset[own]
        gain[rows, :known], on_base[rows] = (
            matrix[own][:, entry].toarray() for matrix in (response.on_state, response.on_base)
        )
        limited = (response.switches | (response.lower == response.upper))[own]
        lower[rows[limited]] = response.lower[own[limited]]
        upper[rows[limited]] = response.upper[own[limited]]

        forms_grid = np.zeros(len(self.nodes), bool)
        names = self.limits.group_names(response)
        groups = np.unique(balancing.group[self.local[balancing.entry] >= 0])
        if known + 2 * len(groups) > size:
            target[:] = np.nan
        for signal, group in zip(range(known, size, 2), groups, strict=False):
            mine = balancing.group == group
            members = self.local[balancing.entry[mine]]
            bus = balancing.bus[mine][0]
            kind[signal] = RULE
            gain[members, signal] = -balancing.share[mine]
            member[members] = np.sign(balancing.share[mine]) * (names[group] + 1)
            if bus < nodes:
                # Any angle can anchor an island, and this one is in the tail.
                angle = self.local[circuit.layout.va[bus]]
                gain[signal, angle] = on_base[signal, angle] = 1.0
                forms_grid |= circuit.island[self.nodes] == circuit.island[bus]
            else:
                gain[signal, :known] = on_base[signal] = response.anchor[[group]][
                    :, entry
                ].toarray()[0]
                gain[:known, signal + 1] = -response.spread[entry][:, [group]].toarray()[:, 0]
                kind[signal + 1] = RULE
                gain[signal + 1, signal + 1] = 1.0
                shortfall_of[signal + 1] = names[group] + 1
        lit = circuit.nodes.in_service[self.nodes]
        return Variant(
            TailRules(kind, gain, target, lower, upper, member, shortfall_of, lit, forms_grid),
            on_base,
        )

    def stacked(self, variants: list[Variant], bases: Floats) -> TailRules:
        """Join variants for the kernel. Each has a row of ``bases``: its ``x⁰[tail.entry]``."""
        rules = TailRules(
            *(np.array(column) for column in zip(*(v.rules for v in variants), strict=True))
        )
        targets = [own.on_base @ base for own, base in zip(variants, bases, strict=True)]
        return rules._replace(target=rules.target + targets)
