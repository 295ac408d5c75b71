"""The arrays that the kernels work on. Nodes are numbered in elimination order throughout."""

from typing import NamedTuple

import numpy as np

from relax.arrays import Complexes, Flags, Floats, Ints

#: What became of an outage.
RUNNING = 0
SOLVED = 1
DIVERGED = 2
#: Regimes of a node's reactive power, besides -1 and 1 for its limits.
HOLDS_VOLTAGE = 0
UNREGULATED = 2
#: Kinds of row in the tail.
PHYSICS = 0
RULE = 1
DEAD = 2
#: Columns of ``Sweep.figures``.
FIGURES = range(9)
VIOLATION, TOTAL, WORST, LOADING, VM_MIN, VM_MAX, LOST_LOAD, SHORTFALL, DC_SHORTFALL = FIGURES


class Pattern(NamedTuple):
    """The admittance matrix and the pattern of the block factors, both by row.

    Attributes:
        interior: The nodes before this are factored. The rest belong to the tail.
        y_slot: Where each admittance lies among the factors' blocks.
    """

    interior: int
    y_start: Ints
    y_column: Ints
    y_slot: Ints
    start: Ints
    diagonal: Ints
    column: Ints


class Elements(NamedTuple):
    """What does not change with the set points.

    Attributes:
        node_entry: Shape (2, nodes): the state entries of each node's angle and voltage.
        bus_count: Nodes whose ``node_entry[0]`` is below this are buses, not inside stations.
        reference_score: The base preference for a node as its island's reference, or -1.
        ends, branch_y, branch_slot: Per branch: its nodes, its four admittances and their places
            in the admittance matrix.
        link_start, link_node, link_branch: The branches in service at each node.
        unit_limits: Shape (4, units): ``p_min, p_max, q_min, q_max``.
        unit_share: Shape (2, units): the foot and the span of its share of a node's reactive duty.
        regulated: The nodes that have units. ``unit_site`` indexes them.
        limit_rows: The first limit of dc branches, of nodes and of groups, as ``Limits`` has them.
    """

    node_entry: Ints
    bus_count: int
    node_on: Flags
    load: Complexes
    vm_limits: Floats
    reference_score: Floats
    ends: Ints
    branch_on: Flags
    branch_y: Complexes
    branch_slot: Ints
    rating: Floats
    rates_current: Flags
    link_start: Ints
    link_node: Ints
    link_branch: Ints
    generator_count: int
    unit_node: Ints
    unit_entry: Ints
    unit_on: Flags
    unit_limits: Floats
    unit_share: Floats
    unit_regulates: Flags
    participation: Floats
    regulated: Ints
    unit_site: Ints
    limit_rows: Ints
    q_limits: bool
    single_slack: bool


class Tail(NamedTuple):
    """The dense part. Its unknowns are each tail node's angle and voltage, the state entries of
    converters, dc grids and dc lines, and the signals of the groups that those balance.

    Attributes:
        entry: The state entry of each unknown but the signals.
        linear, constant: The linear terms of its equations.
        converters: Shape (7, converters): the unknowns ``p, q, p_dc, current, station_p``, then
            the angle of the converter's node and of the filter's.
        inner: Shape (4, station branches): the branch, its two angles, and its ``station_p``.
        dc: Shape (3, dc branches): the current and the two voltages.
        soft, soft_limit, soft_range: Dc voltages and converter currents: their unknowns, their
            limits' numbers, and their ranges.
    """

    entry: Ints
    linear: Floats
    constant: Floats
    converters: Ints
    station_q: Ints
    loss_c: Floats
    filter_b: Floats
    filter_slot: Ints
    inner: Ints
    dc: Ints
    dc_rating: Floats
    soft: Ints
    soft_limit: Ints
    soft_range: Floats


class TailRules(NamedTuple):
    """Variants of the tail's rules, one per row. Variant 0 serves every outage that leaves the
    converters' roles as they are. A rule's error is ``gain @ unknowns - target``.

    Attributes:
        kind, lower, upper: Per unknown: what its row is, and its limits if the rule switches.
        lit, forms_grid: Per tail node: whether it is lit, and whether the tail balances its island.
        member: Per unknown: the group that it helps to balance, from 1, negated if it takes power.
        shortfall_of: Per unknown: the dc group whose shortfall it is, or 0. That group's signal is
            the unknown before it. A physical row's ``gain`` says how shortfalls enter it.
    """

    kind: Ints
    gain: Floats
    target: Floats
    lower: Floats
    upper: Floats
    member: Ints
    shortfall_of: Ints
    lit: Flags
    forms_grid: Flags


class Outages(NamedTuple):
    """What each outage removes, as slices of two lists, and its variant of the tail's rules.

    Attributes:
        responds: Shape (outages, units): which units may take part in AGC. No rows if all may.
        change_start, change_node: The nodes at which each draws more power, or has a shunt moved.
        change_slot, change_power, change_b: The place of such a node's own admittance, the power
            that it draws beyond its load, and the susceptance that it gains.
    """

    branch_start: Ints
    branches: Ints
    unit_start: Ints
    units: Ints
    variant: Ints
    responds: Flags
    change_start: Ints
    change_node: Ints
    change_slot: Ints
    change_power: Complexes
    change_b: Floats


class SetPoints(NamedTuple):
    """The intact state, and what follows from it.

    Attributes:
        y: The admittances, switched shunts included.
        stops: Shape (2, generators): the size of Δ at which each unit stops, downwards and upwards.
        stop_order: The generators that respond, sorted by each of those.
        excess: Each limit's excess in the intact state, as ``Limits`` numbers them.
    """

    x: Floats
    voltage: Complexes
    y: Complexes
    p: Floats
    stops: Floats
    stop_order: Ints
    excess: Floats


class Work(NamedTuple):
    """Scratch space. Arrays of shape (rows, LANES) are read as vectors, the rest by lane first.

    Pairs of rows hold real and imaginary parts, or the angle's and the voltage's part.

    Attributes:
        active: 1 where a node's balance is an equation, 0 where its angle or voltage is held.
        power, wanted: The power that each node sends into the network, and what it should send.
        step, spread: The Newton step, and where one unit more from each island's AGC would go.
        response, reference_share: The step that the spread causes, and per island the spread at its
            reference node. They are kept for as long as the spread hardly changes.
        stale, touched: The rows of the factors that are to be rebuilt, and those that differ from
            the intact state's.
        loading: Each branch's squared share of its rating.
        has_intact_islands, demand: Whether a lane's ``island`` is as in the intact grid, and
            whether each of its islands has load.
        agc_weight: Shape (2, LANES, islands): the participation and the number of the units that
            respond.
        visited: For each node, the last search that reached it. The last entry counts the searches.
        reference: Per island: the node whose balance fixes Δ, -1 if it is dark, -2 if the tail
            balances it.
        extra: Per island: the total that AGC adds, shortfall included.
    """

    y: Floats
    factors: Floats
    voltage: Floats
    magnitude: Floats
    active: Floats
    power: Floats
    scheduled: Floats
    wanted: Floats
    step: Floats
    spread: Floats
    response: Floats
    reference_share: Floats
    loading: Floats
    sizes: Floats
    slot: Ints
    stale: Flags
    touched: Flags
    visited: Ints
    has_intact_islands: Flags
    demand: Ints
    agc_weight: Floats
    queue: Ints
    batch: Ints
    status: Ints
    branch_on: Flags
    unit_on: Flags
    unit_responds: Flags
    island: Ints
    islands: Ints
    traits: Ints
    reference: Ints
    slack: Ints
    island_sums: Floats
    extra: Floats
    shortfall: Floats
    unit_p: Floats
    regime: Ints
    q_range: Floats
    tail_x: Floats
    tail_regime: Ints
    tail_residual: Floats
    tail_step: Floats
    tail_matrix: Floats
    tail_pivot: Ints


class Sweep(NamedTuple):
    """Where the kernel writes its answers.

    Attributes:
        worst_row: That of the worst limit. If a bus is further out of balance than any limit is
            exceeded, it is ``-1 - (the row of that bus)``.
        states: A state vector per outage, or no rows if they are not wanted.
        found: Shape (3, capacity): the outage, row and excess of each limit that is reported. A
            bus that has gone dark is reported with ``-1 - (its row)`` as the row.
        tolerances: The allowance before a violation counts, the checker's tolerance, and how near
            a limit has to be, as a fraction of its size, to be reported.
    """

    status: Ints
    figures: Floats
    worst_row: Ints
    states: Floats
    found: Floats
    found_count: Ints
    tolerances: Floats

    def solved(self) -> Flags:
        """Say which outages converged."""
        return self.status == SOLVED

    def violation(self) -> Floats:
        """Return each outage's total violation beyond the allowance, or NaN if it failed."""
        return np.where(self.solved(), self.figures[:, VIOLATION], np.nan)
