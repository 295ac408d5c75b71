"""The thresholds that change what the algorithms do. Each record is a field of ``Settings``.

A node is an ac bus, or an inner node of a converter station.
"""

from dataclasses import dataclass, fields
from numbers import Integral, Real

from relax.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """A record of numbers that are not negative. A field whose default is whole must be whole."""

    def __post_init__(self) -> None:
        for own in fields(self):
            given = getattr(self, own.name)
            is_whole = isinstance(own.default, int)
            if not isinstance(given, Integral if is_whole else Real) or not float(given) >= 0:
                kind = "a whole number" if is_whole else "a number"
                raise InputError(
                    f"{type(self).__name__}.{own.name} must be {kind} of 0 or more, not {given!r}."
                )


@dataclass(frozen=True, kw_only=True)
class OutageSettings(Tuning):
    """How each outage is solved.

    Attributes:
        plain_up_to_outages: With ``engine="auto"``, the plain power flow solves this many outages
            before the compiled one would have loaded.
        plain_up_to_nodes: It also takes any job whose outage states have this many nodes in all,
            where a search counts as ten sweeps. That is a few seconds of work, and the first
            compilation takes about forty.
        batched_up_to_dc_unknowns: The batched engine takes cubic time in the unknowns of the dc
            side, so ``"auto"`` leaves a larger one to the plain power flow.
        subproblem_up_to_nodes: In a search, Ipopt finds the least violation of an outage whose
            power flow fails. Above this size it takes seconds, and a homotopy stands in for it.
        screen_subproblem_up_to_nodes: Up to this size ``screen`` uses Ipopt for that by default.
        stored_buses: A result keeps every outage's state if they have this many buses in all.
    """

    plain_up_to_outages: int = 40
    plain_up_to_nodes: int = 60_000
    batched_up_to_dc_unknowns: int = 400
    subproblem_up_to_nodes: int = 400
    screen_subproblem_up_to_nodes: int = 500
    stored_buses: int = 100_000


@dataclass(frozen=True, kw_only=True)
class PowerFlowSettings(Tuning):
    """How the power flow of the intact grid is judged.

    Attributes:
        low_voltage: A solution with a voltage below this, in per unit, is tested for lying on the
            low-voltage branch.
        stored_vm, stored_va_deg: A larger difference from the file's stored state gets a note.
    """

    low_voltage: float = 0.9
    stored_vm: float = 1e-4
    stored_va_deg: float = 0.05


@dataclass(frozen=True, kw_only=True)
class RestartSettings(Tuning):
    """When the exact optimal power flow is solved again from another start.

    Attributes:
        gap: The gap, as a fraction, above which a better local optimum is looked for.
        relaxed_start_up_to_nodes: Up to this size, the relaxation's point is tried as a start.
        random_starts, random_starts_up_to_nodes: So many random starts are tried up to this size.
        other_steps: After rounding, the other step is tried for this many discrete controls.
    """

    gap: float = 0.005
    relaxed_start_up_to_nodes: int = 500
    random_starts: int = 8
    random_starts_up_to_nodes: int = 40
    other_steps: int = 8


@dataclass(frozen=True, kw_only=True)
class SearchSettings(Tuning):
    """The rounds of a search for a secure dispatch.

    Attributes:
        first_master_rounds: The rounds that the first master gets, unless it is exact.
        rounds: The most rounds in one descent with the exact master.
        accumulating_rounds: The most rounds for each master of a method that only adds cuts.
        idle_accumulating_rounds: Those rounds end after so many that find no better point.
        safeguard_passes, safeguard_gain: Unless they end secure and with next to no penalty, such a
            method then descends in a trust region up to this often, while a descent gains this
            fraction of the objective. With no pass, the method is exactly as published.
        first_radius, warm_radius, polish_radius: The trust region at the start, after a warm start
            and in the last rounds, as a fraction of each set point's range.
        coarse_gain, fine_gain: The relative gains below which the first and the last rounds stop.
        explicit_up_to_nodes: On a larger grid no contingency state is explicit in the master, as
            even the fewest would take longer than all of the rounds of cuts.
        explicit_nodes: The nodes that those states may have in all.
        fewest_explicit, most_explicit: Limits on their number, which override that budget.
        explicit_passes, explicit_gain: They are chosen up to this often, while a pass gains this
            fraction of the objective.
        direct_up_to_nodes: The most nodes, over all states, that the direct method accepts.
        filter_above_nodes: Above this many nodes over all outages, ``filter="auto"`` filters.
        sparse_above_nodes: On a larger grid, ``cuts="auto"`` means sparse ones.
        emergency_ratings_from_outages: From this many outages on, a rating that falls after an
            outage is first lowered in the intact state too.
    """

    first_master_rounds: int = 3
    rounds: int = 30
    accumulating_rounds: int = 25
    idle_accumulating_rounds: int = 3
    safeguard_passes: int = 4
    safeguard_gain: float = 0.02
    first_radius: float = 0.25
    warm_radius: float = 0.08
    polish_radius: float = 0.03
    coarse_gain: float = 1e-3
    fine_gain: float = 1e-4
    explicit_up_to_nodes: int = 400
    explicit_nodes: int = 700
    fewest_explicit: int = 2
    most_explicit: int = 30
    explicit_passes: int = 3
    explicit_gain: float = 2e-3
    direct_up_to_nodes: int = 200_000
    filter_above_nodes: int = 20_000_000
    sparse_above_nodes: int = 400
    emergency_ratings_from_outages: int = 100


@dataclass(frozen=True, kw_only=True)
class CutSettings(Tuning):
    """Which cuts are made in a round, and which of them a master states.

    Attributes:
        outages_per_limit: Each limit gets cuts of its own for this many of its worst outages.
        separate_terms, sums: The most such cuts, and the most sums that the others are pooled in.
        differentiated_nodes, fewest_differentiated: Each outage that is differentiated costs a
            factorisation. They have about this many nodes in all, but are no fewer than this.
        cuts_per_term, idle_rounds: So many earlier cuts of a term are remembered, each until it has
            had no multiplier for so many rounds.
        select_above_entries: If the cuts have more entries, a linear program selects those to
            state.
        selected_entries: The entries that the selected cuts may have in all.
        fewest_selected, most_selected: Limits on their number, which override that budget.
        simplex_up_to_variables: If the intact state has more, that program is solved by an interior
            point method, as the simplex method can take fifty times as long.
        unused_rating: It then leaves out each rating of the intact state while this part of its
            square is unused, as the tangent there would allow any flow.
    """

    outages_per_limit: int = 3
    separate_terms: int = 400
    sums: int = 250
    differentiated_nodes: int = 200_000
    fewest_differentiated: int = 60
    cuts_per_term: int = 6
    idle_rounds: int = 4
    select_above_entries: int = 20_000
    selected_entries: int = 150_000
    fewest_selected: int = 80
    most_selected: int = 300
    simplex_up_to_variables: int = 3000
    unused_rating: float = 0.85


@dataclass(frozen=True, kw_only=True)
class SetAsideSettings(Tuning):
    """How ``unsecurable="set-aside"`` chooses the outages to set aside.

    Attributes:
        early_proofs: So many of the worst outages are tested for being unsecurable at the start.
        passes, rounds: The most passes, and the most rounds in each. In shedding, every outage
            that is kept is solved once in a pass, and only the suspects in its other rounds.
        progress: An outage is stuck if a pass takes less than this fraction off its violation.
        smoothing, least_weight: A stuck outage with the violation ``v``, in per unit, gets the
            weight ``smoothing/(v + smoothing)``, but no less than ``least_weight``.
        alone_up_to_nodes: Up to this size the outages are reweighted, and a stuck one gets a search
            of its own before it is set aside, and another at the end. A larger grid sheds them.
        retry_passes: The most passes in trying one outage again.
        corrected_outages: A pass ends by improving each outage's corrective action, if no more than
            this many are insecure. Among more, the dispatch is too far off for that to help.
        penalty_ratio: Unless a penalty is given, it is at most this many times a typical marginal
            cost. A far higher one lets the search take only very short steps. With 0 it is not
            lowered.
        linear_above_nodes: On a larger grid, the outages that are kept get one descent on sparse
            cuts with no polish, and the default bound gets little work.
        least_radius, linear_rounds, linear_gain: The first radius of that descent, its most rounds,
            and the relative gain below which it stops.
        moving_share: Has no effect. It is accepted for programs that set it.
        remedy_steps: The most linear programs for each kind of remedy.
    """

    early_proofs: int = 20
    passes: int = 12
    rounds: int = 4
    progress: float = 0.3
    smoothing: float = 0.02
    least_weight: float = 0.05
    alone_up_to_nodes: int = 400
    least_radius: float = 0.01
    retry_passes: int = 3
    corrected_outages: int = 150
    penalty_ratio: float = 300.0
    linear_above_nodes: int = 1000
    moving_share: float = 0.15
    linear_rounds: int = 100
    linear_gain: float = 3e-3
    remedy_steps: int = 12


@dataclass(frozen=True, kw_only=True)
class ProofSettings(Tuning):
    """The effort that is spent on bounds.

    Attributes:
        seconds: The most work on a bound, in nominal seconds. For a target gap, a time limit takes
            its place.
        usual_share, small_gap: Before any target, the bound on a secure dispatch aims for this
            share of the gap that the intact grid leaves, and then for this gap in percent.
        usual_effort, least_seconds: The bounding Benders loop then gets this many times the work
            of a typical search of that size, but no less than so many nominal seconds.
        explicit_up_to_nodes: Up to this size, explicit outage states take the place of that loop.
        usual_outages: There are so many of those states at first.
        usual_narrowings, asked_narrowings: Their ranges are narrowed up to so often on the run's
            own relaxation, without a target and with one.
        first_nodes, fewest_asked_outages, most_asked_outages: With a range of Δ they have
            so many nodes in all, within these limits on their number.
        whole_sdp_up_to_nodes, block_nodes: With ``bound="auto"``, the intact grid's SDP is solved
            up to this size. A larger grid gets semidefinite blocks on so many of its nodes.
        node_currents_up_to_seconds: If the SDP takes no more nominal seconds and leaves a wide
            gap, it is solved again with node currents.
        wide_gap, wide_seconds, wide_up_to_nodes: Up to this size, ``"auto"`` then works with SDP
            states while the gap is above this percentage, for so many nominal seconds at most.
            On a larger grid, the bounding Benders loop runs only while it is.
        guided_up_to_nodes: Up to this size those states are explicit, and else they give cuts.
        narrow_up_to_nodes: Up to this size, a target that one proof misses is left to the other.
        added_outages: So many outages join when the bounding Benders loop stalls.
        most_nodes: The relaxed outage states that are in memory have so many nodes in all.
        first_priced: The bounding Benders loop starts with up to so many outages that bind.
        priced_states, master_solves: In one of its rounds, so many states get a cut, and a region
            is split or solved again up to so often.
        priced_step: A cut is made this far along from a trailing centre to the point of the master.
        resting_rounds: An outage whose cuts do not bind sits out so many rounds between two cuts.
        pooled_cuts: Beyond so many cuts, it forgets the oldest that no region uses.
        idle_rounds, round_progress: It has stalled if so many rounds together gain less than this
            fraction of what is left to prove.
        idle_narrowings, idle_splits, progress: Narrowing, and then splitting Δ, stop after so many
            steps that each close less than the fraction ``progress`` of the gap.
        probed_branches: A round of tightening on the intact grid probes so many. Few are best, as
            each round's cuts narrow the next round's ranges.
        narrowing_progress: A tighter relaxation takes over there once ``idle_narrowings`` rounds
            together close less than this fraction of the gap.
        guard_margin: A proof is tested on the checked points whose objective is at most this
            fraction above that of the dispatch. A cutoff above a more costly point would widen
            every range, and so hide a fault in the narrow ones.
        unsecurable_outages: So many outages that are not secure are tested for being unsecurable.
        subnetwork_nodes: That test keeps the balances of this many nodes around the lost elements.
        whole_cliques_up_to_work, clique_cap: Without ``max_clique``, the SDP's cliques are whole if
            factoring their blocks takes no more operations than this, and else capped at this size.
    """

    seconds: float = 300.0
    usual_share: float = 0.05
    small_gap: float = 0.1
    usual_effort: float = 1.0
    least_seconds: float = 10.0
    explicit_up_to_nodes: int = 50
    usual_outages: int = 3
    usual_narrowings: int = 1
    asked_narrowings: int = 4
    first_nodes: int = 3000
    fewest_asked_outages: int = 3
    most_asked_outages: int = 8
    whole_sdp_up_to_nodes: int = 2500
    block_nodes: int = 1300
    node_currents_up_to_seconds: float = 3.0
    wide_gap: float = 0.5
    wide_seconds: float = 120.0
    wide_up_to_nodes: int = 400
    guided_up_to_nodes: int = 100
    added_outages: int = 3
    most_nodes: int = 40_000
    narrow_up_to_nodes: int = 150
    first_priced: int = 5
    priced_states: int = 6
    master_solves: int = 12
    priced_step: float = 0.4
    resting_rounds: int = 3
    pooled_cuts: int = 400
    idle_rounds: int = 6
    round_progress: float = 0.05
    probed_branches: int = 3
    narrowing_progress: float = 0.1
    idle_narrowings: int = 3
    idle_splits: int = 12
    progress: float = 0.01
    guard_margin: float = 0.25
    unsecurable_outages: int = 100
    subnetwork_nodes: int = 150
    whole_cliques_up_to_work: float = 1e9
    clique_cap: int = 10
