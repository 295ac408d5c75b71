"""The network: every table of a case, validated once and never changed."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from relax.errors import InputError, require_choice, require_positive
from relax.network import tables
from relax.network.outages import TABLE_OF_KIND, Outage
from relax.network.tables import Control
from relax.network.validation import validate


@dataclass(frozen=True)
class Origin:
    """Where a network came from: its file or name, that file's SHA-256, and the edits since."""

    source: str = "network"
    sha256: str | None = None
    load_scale: float = 1.0
    rating_scale: float = 1.0
    edits: tuple[str, ...] = ()
    #: How long reading took.
    seconds: float = 0.0


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """An ac-dc grid. Get one from :func:`relax.load`; each edit returns a new one.

    Attributes:
        base_mva: The power base of the per-unit tables.
        outages: The case's own contingency list, or None if it has none.
        go_rules: Outages follow GO Challenge 1: generators respond by area, switched shunts are
            free in each state, and the objective is the official one.
        notes: Everything that was repaired, assumed or ignored on the way here.
    """

    base_mva: float
    buses: tables.Buses
    generators: tables.Generators
    branches: tables.Branches
    shunts: tables.SwitchedShunts = field(default_factory=tables.SwitchedShunts.of)
    dc_lines: tables.DcLines = field(default_factory=tables.DcLines.of)
    dc_buses: tables.DcBuses = field(default_factory=tables.DcBuses.of)
    dc_branches: tables.DcBranches = field(default_factory=tables.DcBranches.of)
    dc_generators: tables.DcGenerators = field(default_factory=tables.DcGenerators.of)
    converters: tables.Converters = field(default_factory=tables.Converters.of)
    outages: tuple[Outage, ...] | None = None
    go_rules: bool = False
    notes: tuple[str, ...] = ()
    origin: Origin = Origin()

    def __post_init__(self) -> None:
        validate(self)

    def __repr__(self) -> str:
        return (
            f"<Network {self.origin.source}: {len(self.buses)} buses, "
            f"{len(self.generators)} generators, {len(self.branches)} branches, "
            f"{len(self.dc_buses)} dc buses, {len(self.converters)} converters>"
        )

    def scale_load(self, factor: float) -> Network:
        """Multiply every ac and dc load, active and reactive, by ``factor``."""
        require_positive("The load scale", factor)
        buses, dc_buses = self.buses, self.dc_buses
        return replace(
            self,
            buses=buses.replace(p_load=buses.p_load * factor, q_load=buses.q_load * factor),
            dc_buses=dc_buses.replace(p_load=dc_buses.p_load * factor),
            origin=replace(self.origin, load_scale=self.origin.load_scale * factor),
        )

    def scale_ratings(self, factor: float) -> Network:
        """Multiply the normal and emergency rating of every ac branch by ``factor``."""
        require_positive("The rating scale", factor)
        branches = self.branches
        return replace(
            self,
            branches=branches.replace(
                rating=branches.rating * factor, emergency_rating=branches.emergency_rating * factor
            ),
            origin=replace(self.origin, rating_scale=self.origin.rating_scale * factor),
        )

    def switch_off(self, kind: str, element: int) -> Network:
        """Take an element out of service, such as ``switch_off("branch", 7)``."""
        require_choice("The kind", kind, tuple(TABLE_OF_KIND))
        table = getattr(self, TABLE_OF_KIND[kind])
        if element not in table.id:
            raise InputError(f"{self.origin.source}: there is no {table.noun} {element}.")
        return replace(
            self,
            origin=self._edited(f"{table.noun} {element} switched off"),
            **{TABLE_OF_KIND[kind]: table.keeping(table.id != element)},
        )

    def add_branch(
        self,
        from_bus: int,
        to_bus: int,
        *,
        r_pu: float,
        x_pu: float,
        b_pu: float = 0.0,
        rating_mva: float = np.inf,
    ) -> Network:
        """Add an ac line between two bus numbers. ``b_pu`` is its total charging."""
        rating = rating_mva / self.base_mva
        branches = self.branches.append(
            1,
            from_bus=self._row_of_bus(from_bus),
            to_bus=self._row_of_bus(to_bus),
            r=r_pu,
            x=x_pu,
            b=b_pu,
            rating=rating,
            emergency_rating=rating,
        )
        origin = self._edited(f"branch added from bus {from_bus} to bus {to_bus}")
        return replace(self, branches=branches, origin=origin)

    def add_switched_shunt(self, bus: int, *, min_mvar: float, max_mvar: float) -> Network:
        """Add a continuous shunt at a bus number. Its range is the Mvar injected at 1 pu."""
        b_min, b_max = min_mvar / self.base_mva, max_mvar / self.base_mva
        shunts = self.shunts.append(
            1, bus=self._row_of_bus(bus), b=min(max(0.0, b_min), b_max), b_min=b_min, b_max=b_max
        )
        return replace(self, shunts=shunts, origin=self._edited(f"shunt added at bus {bus}"))

    def add_hvdc_link(
        self,
        from_bus: int,
        to_bus: int,
        *,
        rating_mw: float,
        r_pu: float | None = None,
        poles: int = 2,
        loss_percent: float = 1.0,
    ) -> Network:
        """Add a VSC link between two bus numbers: two dc buses, two stations and a dc branch.

        The from station holds its power and the to station holds the dc voltage. Each has a
        reactor of 0.1 pu on its own rating and a reactive range of half its rating, both ways.

        Args:
            from_bus, to_bus: Ac bus numbers.
            rating_mw: Rating of the dc branch and of each converter.
            r_pu: Resistance per pole on the system base. The default loses 1 % at the rating.
            poles: 1 for a monopolar link, 2 for a bipolar one.
            loss_percent: Loss of each converter at rated current. A tenth of it is constant, half
                is linear in the current and the rest is quadratic.
        """
        require_positive("rating_mw", rating_mw)
        rating, loss = rating_mw / self.base_mva, loss_percent / 100
        ends = len(self.dc_buses) + np.arange(2)
        converters = self.converters.append(
            2,
            bus=[self._row_of_bus(from_bus), self._row_of_bus(to_bus)],
            dc_bus=ends,
            has_reactor=True,
            reactor_x=0.1 / rating,
            loss_a=0.1 * loss * rating,
            loss_b=0.5 * loss,
            loss_c=0.4 * loss / rating,
            current_max=np.hypot(rating, rating / 2),
            p_min=-rating,
            p_max=rating,
            q_min=-rating / 2,
            q_max=rating / 2,
            dc_control=[Control.POWER, Control.VOLTAGE],
        )
        dc_branches = self.dc_branches.append(
            1,
            from_bus=ends[0],
            to_bus=ends[1],
            r=0.01 * poles / rating if r_pu is None else r_pu,
            poles=poles,
            rating=rating,
            emergency_rating=rating,
        )
        return replace(
            self,
            dc_buses=self.dc_buses.append(2),
            dc_branches=dc_branches,
            converters=converters,
            origin=self._edited(f"HVDC link added from bus {from_bus} to bus {to_bus}"),
        )

    def _row_of_bus(self, number: int) -> int:
        rows = np.flatnonzero(self.buses.id == number)
        if not rows.size:
            raise InputError(f"{self.origin.source}: there is no bus {number}.")
        return int(rows[0])

    def _edited(self, description: str) -> Origin:
        return replace(self.origin, edits=(*self.origin.edits, description))
