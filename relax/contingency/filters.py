"""Filters pick the outages that a search works on first. No filter ever decides a verdict."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd
import scipy.sparse as sp

from relax.arrays import Ints
from relax.contingency.ranking import not_dominated, severity, worst_of_each_limit
from relax.errors import InputError, require_choice, suggestion
from relax.network.outages import Outage
from relax.run.parts import part_name


@dataclass(frozen=True, eq=False)
class Candidates:
    """The outages that a filter may pick from.

    Attributes:
        outages: The whole list. An outage is known by its position in it.
        order: The positions of those that are not being worked on yet, by their static rank.
        violations: Shape (outages, limits): each violation at the current point, in per unit. An
            outage with no solution has a column of its own.
        is_first_pass: Nothing has been picked so far.
    """

    outages: Sequence[Outage]
    order: Ints
    violations: sp.csr_array
    is_first_pass: bool = True

    @cached_property
    def violated(self) -> Ints:
        """The part of ``order`` that violates something."""
        return self.order[np.diff(self.violations.indptr)[self.order] > 0]

    @cached_property
    def table(self) -> pd.DataFrame:
        """The ``name``, ``kind``, ``element``, ``violation_pu`` and ``severity`` of each candidate.

        The rows are in the static order, and the index holds their positions.
        """
        own = [self.outages[k] for k in self.order]
        violations = self.violations[self.order]
        columns = {
            "name": [outage.name for outage in own],
            "kind": [outage.first[0] for outage in own],
            "element": [outage.first[1] for outage in own],
            "violation_pu": violations.sum(axis=1),
            "severity": severity(violations),
        }
        return pd.DataFrame(columns, index=self.order)


class ContingencyFilter(Protocol):
    """Picks the outages to work on next. A function like :meth:`pick` serves too.

    It is asked again for as long as an outage that was left out is violated. If it then picks none
    of those, they all join. If it has a true attribute ``watches``, the search also works on the
    outage nearest to each limit, and evaluates all the others every few rounds.
    """

    def pick(self, candidates: Candidates) -> Any:
        """Return rows of ``candidates.table``, a flag for each row, or names or positions."""


@dataclass(frozen=True)
class Violated:
    """Every outage that is violated."""

    name = "violated"
    watches = True

    def pick(self, candidates: Candidates) -> Ints:
        """Return their positions."""
        return candidates.violated


@dataclass(frozen=True)
class Top:
    """The first ``fraction`` of the static ranking, and later whatever is violated."""

    fraction: float
    name = "top"

    def pick(self, candidates: Candidates) -> Ints:
        """Return their positions."""
        if candidates.is_first_pass:
            return _first(candidates.order, self.fraction)
        return candidates.violated


@dataclass(frozen=True)
class Severity:
    """The most severe ``fraction`` of the violated outages."""

    fraction: float
    name = "severity"

    def pick(self, candidates: Candidates) -> Ints:
        """Return their positions."""
        own = candidates.violated
        worst_first = np.argsort(-severity(candidates.violations[own]), kind="stable")
        return _first(own[worst_first], self.fraction)


@dataclass(frozen=True)
class Dominance:
    """The outages that are not dominated, in the sense of Platbrood et al. (2014)."""

    name = "dominance"

    def pick(self, candidates: Candidates) -> Ints:
        """Return their positions."""
        own = candidates.violated
        return own[not_dominated(candidates.violations[own])]


@dataclass(frozen=True)
class Worst:
    """The worst outage for each limit, as in Mohy-ud-din et al."""

    name = "worst"

    def pick(self, candidates: Candidates) -> Ints:
        """Return their positions."""
        own = candidates.violated
        return own[worst_of_each_limit(candidates.violations[own])]


#: Each is given the ``top_fraction``.
FILTERS: dict[str, Callable[[float], ContingencyFilter | None]] = {
    "none": lambda _: None,
    "violated": lambda _: Violated(),
    "top": Top,
    "severity": Severity,
    "dominance": lambda _: Dominance(),
    "worst": lambda _: Worst(),
}


@dataclass(frozen=True)
class _Function:
    pick: Callable[[Candidates], Any]
    name: str


def as_filter(given: Any, top_fraction: float) -> ContingencyFilter | None:
    """Return the filter that a name, an object or a function stands for. ``"none"`` is None."""
    if isinstance(given, str):
        require_choice("filter", given, tuple(FILTERS))
        return FILTERS[given](top_fraction)
    if isinstance(given, type) or not callable(getattr(given, "pick", given)):
        raise InputError(
            "filter must be a name, an object with a method pick(candidates), or such a function, "
            f"not {given!r}."
        )
    return given if hasattr(given, "pick") else _Function(given, part_name(given))


def picked_by(chosen: ContingencyFilter, candidates: Candidates) -> Ints:
    """Ask a filter, and return the positions of what it picks."""
    answer = chosen.pick(candidates)
    subject = f"The filter '{part_name(chosen)}'"
    if isinstance(answer, pd.DataFrame):
        answer = answer.get("name", answer.index)
    if isinstance(answer, pd.Series) and answer.dtype == bool:
        answer = answer.index[answer]
    if isinstance(answer, str) or not np.iterable(answer):
        raise InputError(
            f"{subject} must return rows of candidates.table, flags, names or positions, "
            f"not {answer!r}."
        )
    items = [own.name if isinstance(own, Outage) else own for own in answer]
    if items and all(isinstance(own, bool | np.bool_) for own in items):
        if len(items) != len(candidates.order):
            raise InputError(
                f"{subject} gave {len(items)} flags for {len(candidates.order)} candidates."
            )
        return candidates.order[np.array(items)]
    names = {outage.name: k for k, outage in enumerate(candidates.outages)}
    positions = [names.get(own) if isinstance(own, str) else own for own in items]
    for own, k in zip(items, positions, strict=True):
        if not isinstance(k, int | np.integer) or not 0 <= k < len(names):
            raise InputError(
                f"{subject} picked {own!r}, which is no outage.{suggestion(str(own), names)}"
            )
    return np.array(positions, int)


def _first(order: Ints, fraction: float) -> Ints:
    return order[: int(np.ceil(fraction * len(order)))]
