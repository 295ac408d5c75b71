"""The master problem: the units, the batteries and the risk exactly, and the network as cuts."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from relax.extension import Bound, LinearProblem, Restriction
from ucommit.model.aversion import add_aversion
from ucommit.model.cvar import ConditionalValueAtRisk
from ucommit.model.devices import add_storage, add_transmission
from ucommit.model.hour import Cut, elastic_price
from ucommit.model.injections import Injections
from ucommit.model.linear import Master, each_hour, rows, schedule_of
from ucommit.model.plan import Plan, Region
from ucommit.model.rounding import RoundedCut
from ucommit.model.running_costs import FINE_TANGENTS
from ucommit.model.switching import add_switching
from ucommit.model.units import add_units
from ucommit.model.violation_cuts import ViolationCuts
from ucommit.study import Flags, Floats, Ints, Study

#: A cut can be broken at this many times the price of power from nowhere, so that the master always
#: has a solution.
_SLACK_RATIO = 3
#: Every variable needs a range. That of an outage's charge is this many $, or else this many times
#: the budget that its cuts hold for, so that it cuts off no schedule within the budget.
_MOST_PENALTY = 1e9
_BUDGETS = 100.0
#: A power that is held may move by the solver's rounding, in per unit.
_HELD = 1e-7
#: A row with less slack than this is tight.
_TIGHT = 1e-6


@dataclass(frozen=True, eq=False)
class Rows:
    """``matrix @ decisions ≥ level``, with a key for each row."""

    keys: Sequence[Hashable]
    matrix: sp.csr_array
    level: Floats

    def are_tight(self, decisions: Floats) -> Flags:
        """Flag those that a solution meets with nothing to spare."""
        return self.matrix @ decisions - self.level < _TIGHT


class MasterProblem:
    """The statement of the master. Its objective in $ is ``sum(model.costs) + constant``.

    Args:
        is_linear: See :class:`~ucommit.model.linear.Master`.
        outages: The number of terms that each hour's penalty for outages is the sum of.
        budget: That of the cuts from outages, in $.

    Attributes:
        parts: By name, the vectors that make up the ``decisions``, each flattened hour by hour.
        entries: Where each of them is among the decisions, with a row for each state. Those of
            ``u`` have one for each hour.
        feeds: Adds up the decisions into each hour's injection, but for the load.
    """

    def __init__(
        self,
        injections: Injections,
        cvar: ConditionalValueAtRisk,
        *,
        is_linear: bool = True,
        outages: int = 0,
        budget: float = 0.0,
    ) -> None:
        study = injections.study
        self.injections = injections
        self.fleet = fleet = injections.fleet
        self.states = injections.states
        self.model = model = Master(is_linear=is_linear)
        self.switching = add_switching(model, study, fleet)
        self.constant = -study.loss_weight * study.network.base_mva * study.served_load.sum()
        dispatches = []
        running = []
        for number, scenario in enumerate(injections.scenarios.studies):
            model.scenario = number
            before = len(model.costs)
            dispatches.append(self._add_dispatch(scenario, cvar, outages, budget))
            if study.has_recourse:
                running.append(sum(model.costs[before:], cp.Constant(0.0)) / fleet.scale)
                del model.costs[before:]
            model.pay(slack_price(injections), dispatches[-1]["slack"] + dispatches[-1]["unmet"])

        self.parts = {"u": self.switching.u}
        self.parts |= {name: _joined([own[name] for own in dispatches]) for name in dispatches[0]}
        self.parts["running costs"] = _joined(running)
        if study.has_recourse:
            add_aversion(model, injections.scenarios, fleet, self.parts["running costs"])

        self.decisions = cp.hstack([own for own in self.parts.values() if own.size])
        ends = np.cumsum([own.size for own in self.parts.values()])
        lengths = {"u": study.hours, "running costs": 1}
        self.entries = {
            name: np.arange(end - own.size, end).reshape(lengths.get(name, self.states), -1)
            for (name, own), end in zip(self.parts.items(), ends, strict=True)
        }
        self.feeds = self._feeds()

    def _add_dispatch(
        self, study: Study, cvar: ConditionalValueAtRisk, outages: int, budget: float
    ) -> dict[str, cp.Expression]:
        """Add all that is decided after the commitment, with its costs. Return it by name."""
        model = self.model
        fleet = self.fleet
        units = add_units(model, study, self.switching)
        charge, discharge = add_storage(model, study)
        resources = model.by_hour(
            "resources",
            study.resources.lower,
            study.resources.upper,
            lambda state: schedule_of(state).resources,
        )
        model.pay(study.resources.price, resources)
        cvar.add(model, resources)
        shed, overflow = add_transmission(model, study, resources)
        none = np.zeros(study.hours)
        room = 1e3 * self.injections.room * model.is_linear
        slack = model.by_hour("slack", none, room, lambda _: none)
        unpaid = np.zeros((study.hours, outages))
        most = max(_MOST_PENALTY, _BUDGETS * budget)
        penalty = model.by_hour("outages", unpaid, most / fleet.scale, lambda _: unpaid)
        model.pay(fleet.scale, penalty)
        # Losses are all that is injected. The units' part of them is in their costs.
        loss_price = study.loss_weight * study.network.base_mva
        for sign, power in ((1, discharge), (-1, charge), (1, resources)):
            model.pay(sign * loss_price, power)
        return {
            "p": units.p,
            "above": units.above,
            "q": units.q,
            "charge": charge,
            "discharge": discharge,
            "resources": resources,
            "reserve": units.r,
            "unmet": units.unmet,
            "slack": slack,
            "penalty": penalty,
            "shed": shed,
            "overflow": overflow,
        }

    def objective(self) -> cp.Expression:
        """Return the cost divided by a typical price."""
        return sum(self.model.costs) / self.fleet.scale

    def in_dollars(self, value: float) -> float:
        """Convert a value of :meth:`objective`."""
        return float(value * self.fleet.scale + self.constant)

    def plan(self, decisions: Floats, value: float, bound: Bound, prices: Floats) -> Plan:
        """Take a solution apart."""
        fleet = self.fleet
        part = {name: decisions[entries] for name, entries in self.entries.items()}
        u = part["u"].clip(fleet.lower, fleet.upper)
        hour = self.injections.hour_of
        return Plan(
            u=u,
            p=part["p"].clip((u * fleet.least)[hour], (u * fleet.most)[hour]),
            q=part["q"],
            charge=part["charge"],
            discharge=part["discharge"],
            resources=part["resources"],
            reserve=part["reserve"],
            shed=part["shed"].clip(0),
            overflow=part["overflow"],
            penalty=part["penalty"] * fleet.scale,
            running_costs=part["running costs"].ravel() * fleet.scale,
            value=float(value),
            bound=bound,
            slack=part["slack"].ravel().clip(0),
            unmet=part["unmet"].ravel().clip(0),
            prices=prices,
        )

    def compile(self, tick: Callable[[], None] = lambda: None) -> LinearProblem:
        """Return it in the form that is solved, and that proves a bound."""
        lazy = [FINE_TANGENTS]
        return LinearProblem(self.objective(), self.model, self.decisions, lazy=lazy, tick=tick)

    def network_rows(self, hour: Ints, cut: Ints, cuts: Sequence[Cut]) -> Rows:
        """Return ``cuts[k]`` in ``hour[k]``, under the number ``cut[k]``."""
        normals = np.reshape([own.normal for own in cuts], (len(cuts), self.injections.size))
        parts = np.array([own.part for own in cuts], int)
        levels = self.injections.parts.levels_in(hour, parts, np.array([own.level for own in cuts]))
        matrix = within_hours(normals, hour, self.states) @ self.feeds + self._each("slack", hour)
        needed = levels + (normals * self.injections.loads[hour]).sum(axis=1)
        keys = [("network", *pair) for pair in zip(hour.tolist(), cut.tolist(), strict=True)]
        return Rows(keys, matrix, needed)

    def rounded_rows(self, cuts: Mapping[int, RoundedCut]) -> Rows:
        """Return some numbered cuts on the commitment."""
        hour = np.array([own.hour for own in cuts.values()], int)
        weights = np.reshape([own.weights for own in cuts.values()], (len(cuts), len(self.fleet)))
        matrix = self._each("u", hour, weights) + self._each("slack", hour)
        levels = np.array([own.level for own in cuts.values()])
        return Rows([("rounded", k) for k in cuts], matrix, levels)

    def violation_rows(self, pool: ViolationCuts, hour: Ints, cut: Ints, weight: Floats) -> Rows:
        """Return that the penalty of each cut's outage pays for its violation, times a weight."""
        count = len(self.fleet)
        price = weight * pool.price / self.fleet.scale
        slopes = pool.slopes[cut]
        constants = pool.constants[hour, cut]
        by_u, by_p, by_injection = np.hsplit(price[:, None] * slopes, [count, 2 * count])
        matrix = rows(self.entries["penalty"][hour, pool.term[cut]], self.decisions.size)
        for name, values in (
            ("u", by_u),
            ("p", by_p),
            ("discharge", by_injection[:, self.injections.study.storage.place]),
            ("charge", -by_injection[:, self.injections.study.storage.place]),
            ("resources", by_injection[:, self.injections.study.resources.place]),
        ):
            matrix -= self._each(name, hour, values)
        level = price * constants - (by_injection * self.injections.loads[hour]).sum(axis=1)
        names = zip(hour.tolist(), cut.tolist(), weight.tolist(), constants.tolist(), strict=True)
        return Rows([("violation", *name) for name in names], sp.csr_array(matrix), level)

    def reserve_rows(self, reserve: Floats) -> Rows:
        """Return that the units hold so much reserve, in the hours in which that is above zero."""
        hour = np.flatnonzero(reserve > 0)
        keys = [("reserve", t, reserve[t]) for t in hour.tolist()]
        return Rows(keys, self._each("reserve", hour), reserve[hour])

    def exclusion_rows(self, excluded: Sequence[tuple[int, Flags]]) -> Rows:
        """Return that, in each of some hours, at least one unit is not as in a commitment."""
        hour = np.array([own for own, _ in excluded], int)
        on = np.reshape([own for _, own in excluded], (len(excluded), len(self.fleet)))
        keys = [("excluded", k) for k in range(len(excluded))]
        return Rows(keys, self._each("u", hour, 1.0 - 2 * on), 1.0 - on.sum(axis=1))

    def spare_rows(self, spare: Floats) -> Rows:
        """Return that the running units leave so much capacity unused, where that is above zero."""
        hour = np.flatnonzero(spare > 0)
        capacity = self._each("u", hour, np.tile(self.fleet.p_max, (len(hour), 1)))
        keys = [("spare", t, spare[t]) for t in hour.tolist()]
        return Rows(keys, capacity - self._each("p", hour), spare[hour])

    def restriction(
        self,
        region: Region,
        stated: Sequence[Rows],
        may: Flags | None = None,
        is_soft: bool = False,
        most_resources: Floats | float = np.inf,
    ) -> Restriction:
        """Return the limits and the rows of one solve.

        Args:
            may: Shape (2, hours, batteries): where each may charge, and where it may discharge.
            is_soft: The reserve may fall short, at a price.
            most_resources: A further limit on what each resource injects, by hour.
        """
        at = self.entries
        lower, upper = np.outer([-np.inf, np.inf], np.ones(self.decisions.size))
        lower[at["u"]], upper[at["u"]] = region
        upper[at["unmet"]] = np.inf if is_soft else 0.0
        upper[at["resources"]] = most_resources
        if may is not None:
            upper[np.array([at["charge"], at["discharge"]])[~may]] = 0.0
        return Restriction(
            lower,
            upper,
            [key for own in stated for key in own.keys],
            -sp.vstack([own.matrix for own in stated], format="csr"),
            -np.concatenate([own.level for own in stated]),
        )

    def holding(self, restriction: Restriction, plan: Plan, hours: Flags) -> Restriction:
        """Return a restriction in which all active power stays as a plan has it, in some hours."""
        lower, upper = restriction.lower.copy(), restriction.upper.copy()
        for name, values in (
            ("above", plan.p - self.fleet.p_min * plan.on[self.injections.hour_of]),
            ("charge", plan.charge),
            ("discharge", plan.discharge),
            ("resources", plan.resources),
        ):
            entries = self.entries[name][hours]
            lower[entries] = values[hours] - _HELD
            upper[entries] = np.minimum(upper[entries], values[hours] + _HELD)
        return replace(restriction, lower=lower, upper=upper)

    def _each(self, name: str, hour: Ints, values: Floats | None = None) -> sp.csr_array:
        """Return rows with ``values[k]``, or with ones, on a part's entries of ``hour[k]``."""
        entries = self.entries[name][self.injections.hour_of if name == "u" else slice(None)]
        values = np.ones((len(hour), entries.shape[1])) if values is None else values
        return within_hours(values, hour, self.states) @ rows(entries, self.decisions.size)

    def _feeds(self) -> sp.csr_array:
        injections = self.injections
        study = injections.study
        count = len(self.fleet)
        size = self.decisions.size
        total = sp.csr_array((self.states * injections.size, size))
        for columns, sign, name in (
            (injections.columns[:count], 1, "p"),
            (injections.columns[count:], 1, "q"),
            (study.storage.place, 1, "discharge"),
            (study.storage.place, -1, "charge"),
            (study.resources.place, 1, "resources"),
        ):
            gather = each_hour(self.states, rows(columns, injections.size).T)
            total += sign * gather @ rows(self.entries[name], size)
        return total


def slack_price(injections: Injections) -> float:
    """Return what it costs to break a cut, in $ per unit."""
    return _SLACK_RATIO * elastic_price(injections) * injections.fleet.scale


def _joined(vectors: Sequence[cp.Expression]) -> cp.Expression:
    if len(vectors) == 1 and vectors[0].ndim:
        return vectors[0]
    return cp.hstack(vectors) if any(own.size for own in vectors) else cp.Constant(np.zeros(0))


def within_hours(values: Floats, hour: Ints, hours: int) -> sp.csr_array:
    """Return the matrix whose row ``k`` has ``values[k]`` on the variables of ``hour[k]``."""
    count, width = values.shape
    columns = hour[:, None] * width + np.arange(width)
    return sp.csr_array(
        (values.ravel(), columns.ravel(), np.arange(count + 1) * width), (count, hours * width)
    )
