"""Solve several designs of one grid on the same outages, and prove what each saves."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from relax.defaults import PENALISE, SET_ASIDE
from relax.errors import InputError
from relax.io.cases import Case, as_network
from relax.io.contingencies import Contingencies, select_outages
from relax.network.model import Network
from relax.network.outages import TABLE_OF_KIND, Outage
from relax.report.result import Result
from relax.workbench.comparison import Comparison, cost_ranges
from relax.workbench.methods import PROBLEMS, require_options

#: A saving that is not proved gets more work only if that needs a gap of at least this, in percent.
_NARROWEST_GAP = 0.02
#: That work aims to prove this part of the saving.
_PROVED_SHARE = 0.2


def compare(
    designs: Mapping[str, Case],
    *,
    problem: str = "scopf",
    contingencies: Contingencies = None,
    **options: Any,
) -> Comparison:
    """Solve each design, and give its saving over the first with a proven range.

    Each is first solved alone, with the outages that it cannot secure set aside. All are then
    solved again on the outages that none has set aside. That list has the loss of the elements
    which only some designs have. Where the sign of a saving is not proved, the bound that it rests
    on gets more work, unless a ``target_gap`` is given.

    Args:
        designs: Edits of one grid, by name.
        problem: ``"scopf"``, or ``"opf"`` for the intact grid alone.
        contingencies: As for :func:`scopf`. An outage must mean the same in every design.
        options: Those of the problem. With ``unsecurable="penalise"`` no outage is left out, and
            the costs include the penalty.
    """
    require_options(problem, options)
    if not isinstance(designs, Mapping) or len(designs) < 2:
        raise InputError("Give two designs or more, as a mapping from names to networks.")
    if problem == "opf" and (contingencies is not None or options.get("form", "ac") != "ac"):
        raise InputError("A comparison by opf takes the ac form, and no contingencies.")
    networks = {str(name): as_network(case) for name, case in designs.items()}
    calls = {name: dict(options) for name in networks}
    alone: dict[str, Result] = {}
    if problem == "scopf":
        alone = _pose_alike(networks, contingencies, calls)

    results = {name: _solved(problem, name, networks[name], calls[name]) for name in networks}
    if "target_gap" not in options:
        for name, gap in _needed_gaps(results).items():
            further = calls[name] | {"warm_start": results[name], "target_gap": gap}
            results[name] = _solved(problem, name, networks[name], further)
    return Comparison.of(results, alone)


def _pose_alike(
    networks: Mapping[str, Network], choice: Contingencies, calls: dict[str, dict[str, Any]]
) -> dict[str, Result]:
    """Give each design's call the common outages. Return the runs that chose those, if any."""
    lists = _outages_by_design(networks, choice)
    options = next(iter(calls.values()))
    alone: dict[str, Result] = {}
    left_out: set[str] = set()
    if options.get("unsecurable", SET_ASIDE) != PENALISE:
        first = options | {"unsecurable": SET_ASIDE, "bound": "none", "target_gap": None}
        for name, network in networks.items():
            alone[name] = _solved("scopf", name, network, first | {"contingencies": lists[name]})
            first["penalty"] = alone[name].provenance["options"]["penalty"]
            table = alone[name].contingencies
            left_out |= set(table["name"][table["status"] != "secure"])
        for name, call in calls.items():
            call |= {
                "unsecurable": PENALISE,
                "penalty": first["penalty"],
                "warm_start": alone[name],
            }
    for name, call in calls.items():
        call["contingencies"] = [own for own in lists[name] if own.name not in left_out]
    return alone


def _outages_by_design(
    networks: Mapping[str, Network], choice: Contingencies
) -> dict[str, list[Outage]]:
    """Return each design's outages. One that is listed is left out where its element is absent."""
    choice = list(choice) if hasattr(choice, "__next__") else choice  # type: ignore[arg-type]
    lists: dict[str, list[Outage]] = {}
    places: dict[str, tuple[str, list[Any]]] = {}
    for name, network in networks.items():
        own = choice
        if isinstance(choice, list | tuple):
            own = [item for item in choice if _is_in(item, network, networks)]
        lists[name] = select_outages(network, own, may_change_load=True)[0]
        for outage in lists[name]:
            place = _buses_of(network, outage)
            other, theirs = places.setdefault(outage.name, (name, place))
            if place != theirs and _is_in(outage, next(iter(networks.values())), networks):
                raise InputError(
                    f"'{outage.name}' is at other buses in the design '{name}' than in '{other}'. "
                    "Make each design by editing the first."
                )
    return lists


def _is_in(item: object, network: Network, networks: Mapping[str, Network]) -> bool:
    """Say whether a design has an outage's elements. If none has, each is left to refuse it."""

    def has(own: Network) -> bool:
        lost = item.elements if isinstance(item, Outage) else ()
        return all(k <= len(getattr(own, TABLE_OF_KIND.get(kind, "buses"))) for kind, k in lost)

    return has(network) or not any(map(has, networks.values()))


def _buses_of(network: Network, outage: Outage) -> list[Any]:
    tables = [(getattr(network, TABLE_OF_KIND[kind]), k - 1) for kind, k in outage.elements]
    return [
        network.buses.id[getattr(table, end)[row]]
        for table, row in tables
        for end in ("bus", "from_bus", "to_bus")
        if hasattr(table, end) and table is not network.dc_branches
    ]


def _solved(problem: str, name: str, network: Network, options: Mapping[str, Any]) -> Result:
    result = PROBLEMS[problem](network, **options)
    if result.status == "interrupted":
        raise KeyboardInterrupt
    if result.objective is None:
        raise InputError(f"The design '{name}' has no dispatch. {result.message or ''}".strip())
    return result


def _needed_gaps(results: Mapping[str, Result]) -> dict[str, float]:
    """Return the gap, in percent, that a design needs for the sign of each saving to be proved."""
    base, *others = results
    ranges = dict(zip(results, cost_ranges(list(results.values())), strict=True))
    gaps: dict[str, float] = {}
    for other in others:
        cheaper, dearer = sorted((base, other), key=lambda name: ranges[name][1])
        least, cost = ranges[dearer]
        gap = 100 * (1 - _PROVED_SHARE) * (cost - ranges[cheaper][1]) / max(abs(cost), 1.0)
        if least <= ranges[cheaper][1] and gap >= _NARROWEST_GAP:
            gaps[dearer] = min(gap, gaps.get(dearer, np.inf))
    return gaps
