"""A commitment study: a network, and what changes or is linked from hour to hour.

Power is in per unit, energy in per unit hours, and money in $. An array over time has the hour as
its first axis. A place is the row of a bus, or the bus count plus the row of a dc bus.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from relax import InputError, Network
from relax.extension import require_choice
from ucommit.constraints import Constraints
from ucommit.reduction import forward_selection
from ucommit.transmission import Transmission

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]

#: A study may have at most this many hours, and this many numbers in its loads or its samples.
MOST_HOURS = 8784
MOST_NUMBERS = 50_000_000
#: Where devices leave less than this of a load, in per unit, the bus has none. Otherwise rounding
#: would decide whether a part of the grid must be energised.
NO_LOAD = 1e-7
#: The kind of a resource that is load which is shed. Those come last.
SHEDDING = "shedding"
#: The two models of risk.
PAPER = "paper"
RECOURSE = "recourse"


@dataclass(frozen=True, eq=False)
class Units:
    """One entry per generator. An absent limit is infinite.

    Attributes:
        initial_hours: How long it has been on before hour 1, or minus how long it has been off.
        initial_p: Its output just before hour 1. NaN lets hour 1 take any.
        cold_starts: ``(row, hours, cost)``: what a start costs after at least so many hours off.
        offers_reserve: Which may hold spinning reserve. By default all may.
        hourly_range: Shape (2, hours, generators): the least and the most output of a running unit
            in each hour, within the network's own limits. By default it is those.
        fixed: Shape (2, hours, generators): where each is held on, and where it is held off.
    """

    startup_cost: Floats
    shutdown_cost: Floats
    ramp_up: Floats
    ramp_down: Floats
    startup_ramp: Floats
    shutdown_ramp: Floats
    min_up: Ints
    min_down: Ints
    initial_hours: Floats
    initial_p: Floats
    must_run: Flags
    cold_starts: tuple[tuple[int, int, float], ...] = ()
    offers_reserve: Flags | bool = True
    hourly_range: Floats | None = None
    fixed: Flags | None = None


@dataclass(frozen=True, eq=False)
class Storage:
    """One entry per battery. ``power`` limits both ways, and ``final`` is the least to end with."""

    name: Sequence[str]
    place: Ints
    power: Floats
    capacity: Floats
    initial: Floats
    final: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats


@dataclass(frozen=True, eq=False)
class Resources:
    """Injections that the schedule chooses: renewable output, and presumed load, which is negative.

    Attributes:
        lower, upper: Shape (hours, resources).
        uncertain: The rows of those that have samples.
        samples: Shape (samples, hours, uncertain): what each really injects.
        probability: Of each sample.
        scale: Shape (hours, resources): the mean or the peak that each history was divided by.
        price: Like ``scale``: what each one's injection costs, in $/h per unit.
    """

    name: Sequence[str]
    kind: Sequence[str]
    place: Ints
    lower: Floats
    upper: Floats
    uncertain: Ints
    samples: Floats
    probability: Floats
    scale: Floats | None = None
    price: Floats | float = 0.0

    @classmethod
    def certain(
        cls,
        name: Sequence[str],
        kind: Sequence[str],
        lower: Floats,
        upper: Floats,
        price: Floats | float = 0.0,
    ) -> Resources:
        """Return resources that have no samples, all on the first bus."""
        place = np.zeros(len(name), int)
        samples = np.zeros((1, len(lower), 0))
        return cls(name, kind, place, lower, upper, place[:0], samples, np.ones(1), price=price)

    @property
    def is_load(self) -> Flags:
        """Which are presumed loads."""
        return np.array([kind == "load" for kind in self.kind], bool)

    @property
    def is_shedding(self) -> Flags:
        """Which is the load that is shed, if any may be."""
        return np.array([kind == SHEDDING for kind in self.kind], bool)

    @property
    def expected(self) -> Floats:
        """The mean of each one's samples, or else the most that it can give. No load is shed."""
        values = self.upper * ~self.is_shedding
        values[:, self.uncertain] = np.tensordot(self.probability, self.samples, 1)
        return values


@dataclass(frozen=True)
class Risk:
    """How the samples are counted.

    Attributes:
        model: ``"paper"`` charges one dispatch for its shortage in each hour, and reads the first
            four fields. ``"recourse"`` gives each sample a dispatch of its own.
        price: Of the reserve that makes up a shortage, in $/MWh.
        beta, weight: The confidence level of the CVaR, and its weight in the objective.
        budget: If given, the share of the uncertain buses that are taken to be at their worst at
            once. That worst case then stands in for the CVaR.
        aversion: With recourse, the weight λ of the CVaR of the running cost beside its mean.
        lost_load_price: With recourse, what load that is shed costs, in $/MWh.
    """

    price: float = 100.0
    beta: float = 0.9
    weight: float = 1.0
    budget: float | None = None
    model: str = PAPER
    aversion: float = 0.5
    lost_load_price: float = 1000.0

    def __post_init__(self) -> None:
        require_choice("The risk's model", self.model, (PAPER, RECOURSE))
        if self.model == RECOURSE and self.budget is not None:
            raise InputError("The risk's budget belongs to the paper's model, and not to recourse.")
        limits = dict.fromkeys(("price", "weight", "lost_load_price"), 1e12)
        for name, most in (limits | dict.fromkeys(("beta", "budget", "aversion"), 1)).items():
            value = getattr(self, name)
            is_number = isinstance(value, int | float) and not isinstance(value, bool)
            if isinstance(value, str):
                raise InputError(f"The risk's {name} is text, {value!r}. Write it without quotes.")
            if (name, value) != ("budget", None) and not (is_number and 0 <= value <= most):
                raise InputError(f"The risk's {name} must be from 0 to {most:g}, not {value!r}.")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Study:
    """Get one from :func:`ucommit.load`. It never changes; each edit returns a new one.

    Attributes:
        p_load, q_load: The load that is certain, at each place and at each bus.
        reserve: The least that the running units can ramp up by, in each hour.
        reserve_price: What it costs to lack reserve, in $ per unit. Infinite if that is forbidden.
        loss_weight: In $ for each MW and step.
        transmission: The dc network of an instance, if it has a limit.
        constraints: A user's own, from :func:`formulate`.
        step_hours: The length of what is called an hour. Costs, ramps, minimum times and energies
            are all counted in such steps. Only the risk's price stays in $/MWh.
    """

    network: Network
    p_load: Floats
    q_load: Floats
    units: Units
    storage: Storage
    resources: Resources
    reserve: Floats
    risk: Risk = field(default_factory=Risk)
    reserve_price: float = np.inf
    loss_weight: float = 0.0
    transmission: Transmission | None = None
    constraints: Constraints | None = None
    step_hours: float = 1.0
    source: str = "study"
    notes: tuple[str, ...] = ()

    @property
    def hours(self) -> int:
        """The length of the horizon."""
        return len(self.p_load)

    @property
    def shortage_price(self) -> float:
        """What the risk charges for a shortage, in $ per unit and step, before its weight."""
        return self.risk.price * self.network.base_mva * self.step_hours

    @property
    def has_recourse(self) -> bool:
        """Whether each sample is a scenario with a dispatch of its own."""
        return self.risk.model == RECOURSE

    @property
    def firm_reserve(self) -> Floats:
        """The reserve without which a schedule is not feasible."""
        return self.reserve * np.isinf(self.reserve_price)

    @property
    def output_range(self) -> Floats:
        """Shape (2, hours, generators): the least and the most that each gives while it runs."""
        if self.units.hourly_range is not None:
            return self.units.hourly_range
        generators = self.network.generators
        limits = np.array([generators.p_min, generators.p_max])
        return np.broadcast_to(limits[:, None], (2, self.hours, len(generators)))

    @property
    def served_load(self) -> Floats:
        """Each hour's certain load at the buses that are in service."""
        network = self.network
        return self.p_load[:, np.r_[network.buses.in_service, network.dc_buses.in_service]].sum(1)

    def __repr__(self) -> str:
        resources = self.resources
        steps = "hours" if self.step_hours == 1 else f"steps of {60 * self.step_hours:g} minutes"
        buses = (self.transmission or self.network).buses
        return (
            f"<Study {self.source}: {self.hours} {steps}, {len(buses)} buses, "
            f"{len(self.network.generators)} units, {len(self.storage.name)} batteries, "
            f"{len(resources.uncertain)} uncertain injections, {len(resources.samples)} samples>"
        )

    def unit_name(self, row: int) -> str:
        """Return what a message calls the generator in a row, from 0."""
        return self.network.generators.name[row] or f"generator {row + 1}"

    def with_risk(self, **changes: float | str | None) -> Study:
        """Change fields of the risk, such as ``beta``, ``model`` or ``aversion``."""
        if unknown := set(changes) - set(vars(self.risk)):
            raise InputError(f"The risk has no {unknown.pop()}, only {', '.join(vars(self.risk))}.")
        return replace(self, risk=replace(self.risk, **changes))  # type: ignore[arg-type]

    def with_samples(self, rows: Sequence[int] | slice) -> Study:
        """Keep some samples, counted from 0. The schedule may then choose only within those."""
        old = self.resources
        try:
            samples = old.samples[rows]
            weights = old.probability[rows]
        except IndexError:
            raise InputError(f"{self.source}: it has only {len(old.samples)} samples.") from None
        if not weights.sum() > 0:
            raise InputError(f"{self.source}: the chosen samples have no probability.")
        lower, upper = old.lower.copy(), old.upper.copy()
        ranges = sample_range(samples[weights > 0], old.is_load[old.uncertain])
        lower[:, old.uncertain], upper[:, old.uncertain] = ranges
        changes = {"samples": samples, "probability": weights / weights.sum()}
        return replace(self, resources=replace(old, lower=lower, upper=upper, **changes))

    def reduced(self, count: int) -> Study:
        """Keep so many samples, each with the probability of all those that are nearest to it."""
        resources = self.resources
        if not (isinstance(count, int | np.integer) and 1 <= count <= len(resources.samples)):
            raise InputError(
                f"{self.source}: it has {len(resources.samples)} samples, which cannot be reduced "
                f"to {count!r}."
            )
        rows, probability = forward_selection(resources.samples, resources.probability, count)
        weights = np.zeros(len(resources.samples))
        weights[rows] = probability
        weighted = replace(self, resources=replace(resources, probability=weights))
        return weighted.with_samples(rows.tolist())

    def with_mean_samples(self) -> Study:
        """Take the mean of the samples as certain: loads are that, and renewables may give it."""
        old = self.resources
        mean = self.resources.expected
        lower = np.where(old.is_load, mean, old.lower)
        certain = np.zeros((1, self.hours, 0))
        old = replace(old, uncertain=old.uncertain[:0], samples=certain, probability=np.ones(1))
        return replace(
            self,
            resources=replace(old, lower=lower, upper=np.where(old.is_shedding, old.upper, mean)),
        )

    def network_at(self, hour: int) -> Network:
        """Return the network in an hour, from 1, with expected injections and all units on."""
        if hour not in range(1, self.hours + 1):
            raise InputError(f"{self.source}: there is no hour {hour}.")
        idle = np.zeros(len(self.storage.name))
        running = self.network.generators.in_service
        return self.network_with(hour - 1, running, idle, self.resources.expected[hour - 1])

    def network_with(self, row: int, on: Flags, storage: Floats, resources: Floats) -> Network:
        """Return the network in an hour, from 0. What the devices inject is taken off the load."""
        network = self.network
        count = len(self.network.buses)
        places = np.r_[self.storage.place, self.resources.place]
        fed = np.r_[storage, resources]
        load = self.p_load[row] - np.bincount(places, fed, self.p_load.shape[1])
        load[(np.abs(load) < NO_LOAD) & np.isin(np.arange(len(load)), places)] = 0.0
        low, high = self.output_range[:, row]
        return replace(
            network,
            buses=network.buses.replace(p_load=load[:count], q_load=self.q_load[row]),
            dc_buses=network.dc_buses.replace(p_load=load[count:]),
            generators=network.generators.replace(in_service=on, p_min=low, p_max=high),
        )


def sample_range(samples: Floats, is_load: Flags) -> tuple[Floats, Floats]:
    """Return what a schedule may presume: any load that was seen, and any output up to the most."""
    return np.where(is_load, samples.min(axis=0), 0.0), samples.max(axis=0)
