"""Prove the bound of a bounding Benders loop again from its certificate. No solver is used."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from relax.convex.certificate import Dual
from relax.convex.relaxations.registry import described
from relax.convex.security.master import BoundingMaster
from relax.convex.security.problem import RelaxedScopf
from relax.convex.security.regions import Region
from relax.convex.security.subproblem import SubproblemModel, ValidCut
from relax.results.branching import least_over_leaves
from relax.results.certificate import RefutedError


def bound_from_cuts(ranges: RelaxedScopf, proof: Mapping[str, Any]) -> float:
    """Join the outages of a certificate to the ranges of its steps. Return its bound in $/h."""
    for joined in proof["joined"]:
        ranges.join(joined["outage"], joined["least_charge"])
    cuts = _proved(ranges, [ValidCut.from_data(data) for data in proof["cuts"]])

    @lru_cache(maxsize=8)
    def master_of(count: int) -> BoundingMaster:
        return BoundingMaster(ranges, list(ranges.outages)[:count])

    def prove(region: Region, leaf: Mapping[str, Any] | None) -> float:
        if leaf is None:
            return -np.inf
        master = master_of(leaf["outages"])
        conic = master.conic([cuts[row] for row in leaf["cuts"]], master.region_rows(region))
        return Dual.from_data(leaf["dual"]).proves(conic) * ranges.costs.scale

    return min(least_over_leaves(proof, Region(), Region.halves, prove), ranges.cutoff)


def _proved(ranges: RelaxedScopf, cuts: Sequence[ValidCut]) -> list[ValidCut]:
    """Return each cut with the constant that its dual vector proves, and not the stated one."""
    groups = defaultdict(list)
    for cut in cuts:
        groups[cut.outage, json.dumps(cut.relaxation)].append(cut)
    constants: dict[ValidCut, float] = {}
    for (k, _), group in groups.items():
        subproblem = SubproblemModel(ranges, k, described(group[0].relaxation)).compile()
        constants |= {cut: subproblem.proves(cut.slope, cut.dual) for cut in group}
    if not np.isfinite(list(constants.values())).all():
        raise RefutedError("one of its cuts has no proof")
    return [replace(cut, constant=constants[cut]) for cut in cuts]
