"""Decide what is proved about a secure dispatch, and how, from the settings and the grid's size."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from relax.bounds.benders import BendersProver
from relax.bounds.claims import ClaimsPlan
from relax.bounds.explicit import DeltaRangeProver, ExplicitProver
from relax.bounds.guided import GuidedProver
from relax.bounds.plan import BoundProver, ProofPlan, Target, WhileWide
from relax.bounds.semidefinite import IntactProver
from relax.convex.relaxations.registry import is_proven, name_of
from relax.defaults import AUTO, SET_ASIDE
from relax.run.settings import Settings
from relax.run.tuning import ProofSettings

#: The bounding loop gets this many nominal seconds for each node, which is about what a search
#: takes. On the large grids that set outages aside it gets the second figure: there it has not been
#: seen to gain on the intact grid's bound within minutes.
_WORK_PER_NODE = 0.15
_WORK_PER_NODE_ASIDE = 0.003


def choose_claims(nodes: int, settings: Settings) -> ClaimsPlan:
    """Return all that is to be proved on a grid of so many nodes."""
    bound = settings.bound
    if bound == "none":
        return ClaimsPlan(("soc",))
    is_thorough = name_of(bound) in (AUTO, "sdp") or settings.target_gap
    plain = _plain_plan(nodes, settings)
    usual = _automatic_plan(nodes, settings, plain) if bound == AUTO else plain
    return ClaimsPlan(
        ("soc", "sdp") if is_thorough else ("soc",),
        replace(usual, target=_target(nodes, settings)),
        None if bound == AUTO or is_proven(bound) else plain,
    )


def _plain_plan(nodes: int, settings: Settings) -> ProofPlan:
    """Return the plan that uses no relaxation but the run's own."""
    proof = settings.proof
    is_small = nodes <= proof.explicit_up_to_nodes
    conditional = None
    if settings.delta_range:
        fitting = proof.first_nodes // nodes
        asked = int(np.clip(fitting, proof.fewest_asked_outages, proof.most_asked_outages))
        narrowings = proof.usual_narrowings if is_small else 0
        conditional = DeltaRangeProver(settings.delta_range, asked, narrowings, _room(nodes, proof))
    if is_small:
        return ProofPlan((_explicit(nodes, proof),), conditional=conditional)

    typical_work = nodes * (_WORK_PER_NODE_ASIDE if _is_large(nodes, settings) else _WORK_PER_NODE)
    work = min(max(proof.usual_effort * typical_work, proof.least_seconds), proof.seconds)
    return ProofPlan((BendersProver(work),), conditional=conditional)


def _automatic_plan(nodes: int, settings: Settings, plain: ProofPlan) -> ProofPlan:
    """Put the intact SDP before that plan, and on a small grid SDP states after it."""
    proof = settings.proof
    intact = IntactProver(None if nodes <= proof.whole_sdp_up_to_nodes else proof.block_nodes)
    if _is_large(nodes, settings):
        return replace(plain, intact=intact, provers=())
    if nodes > proof.wide_up_to_nodes:
        loop = WhileWide(plain.provers, proof.wide_gap)
        return replace(plain, intact=intact, provers=(loop,))

    semidefinite: tuple[BoundProver, ...] = (BendersProver(forms=("sdp",)),)
    if nodes <= proof.guided_up_to_nodes:
        first = () if nodes <= proof.explicit_up_to_nodes else (_explicit(nodes, proof),)
        semidefinite = (*first, GuidedProver(_room(nodes, proof), branches=False))
    wide = WhileWide(semidefinite, proof.wide_gap, min(proof.wide_seconds, proof.seconds))
    provers = (*plain.provers, wide)
    return replace(plain, intact=intact, provers=provers, again_within=proof.least_seconds)


def _target(nodes: int, settings: Settings) -> Target | None:
    """Return the work towards a target gap, with the most promising prover first."""
    if not settings.target_gap:
        return None
    proof = settings.proof
    loop = (BendersProver(forms=("own", "sdp", "currents"), needs_binding=False),)
    explicit: tuple[BoundProver, ...] = (
        replace(_explicit(nodes, proof), narrowings=proof.asked_narrowings),
        GuidedProver(_room(nodes, proof), branches=True),
    )
    ordered = (explicit, loop) if nodes <= proof.explicit_up_to_nodes else (loop, explicit)
    provers = ordered[0] + ordered[1] if nodes <= proof.narrow_up_to_nodes else ordered[0]
    return Target(provers, settings.target_gap, settings.target_work)


def _explicit(nodes: int, proof: ProofSettings) -> ExplicitProver:
    return ExplicitProver(proof.usual_outages, proof.usual_narrowings, _room(nodes, proof))


def _room(nodes: int, proof: ProofSettings) -> int:
    return proof.most_nodes // nodes


def _is_large(nodes: int, settings: Settings) -> bool:
    return settings.unsecurable == SET_ASIDE and nodes > settings.set_aside.linear_above_nodes
