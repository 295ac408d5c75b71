"""The network: every table of a case, validated once and never changed."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from relax.errors import InputError, listing, require_choice, require_positive
from relax.network import edits
from relax.network.building import Building
from relax.network.curves import Curve
from relax.network.edit_log import logged
from relax.network.objectives import own_objective
from relax.network.outages import TABLE_OF_KIND
from relax.network.validation import validate


@dataclass(frozen=True, eq=False, repr=False)
class Network(Building):
    """An ac-dc grid. Get one from :func:`relax.load` or :meth:`empty`; each edit returns a new one.

    Attributes:
        base_mva: The power base of the per-unit tables.
        corrective: What may move after an outage. A problem sets it from its own options.
        outages: The case's own contingency list, or None if it has none.
        interfaces: The limits on sums of branch flows.
        go_rules: Outages follow GO Challenge 1: generators respond by area, switched shunts are
            free in each state, and the objective is the official one.
        conventions: The rules of the power flow in the tool that the file comes from.
        assemblies: Its three-winding transformers and multi-section lines.
        notes: Everything that was repaired, assumed or ignored on the way here.
    """

    def __post_init__(self) -> None:
        validate(self)

    def __repr__(self) -> str:
        return (
            f"<Network {self.origin.source}: {len(self.buses)} buses, "
            f"{len(self.generators)} generators, {len(self.branches)} branches, "
            f"{len(self.dc_buses)} dc buses, {len(self.converters)} converters>"
        )

    @logged
    def scale_load(self, factor: float) -> Network:
        """Multiply every ac and dc load, active and reactive, by ``factor``.

        A dispatchable load grows in its limits and in its worth, as with MATPOWER's ``scale_load``.
        """
        require_positive("The load scale", factor)
        buses = self.buses
        dc_buses = self.dc_buses
        return replace(
            self,
            buses=buses.replace(p_load=buses.p_load * factor, q_load=buses.q_load * factor),
            dc_buses=dc_buses.replace(p_load=dc_buses.p_load * factor),
            generators=edits.scaled_loads(self.generators, factor),
            origin=replace(self.origin, load_scale=self.origin.load_scale * factor),
        )

    @logged
    def scale_ratings(self, factor: float) -> Network:
        """Multiply the normal and emergency rating of every ac branch by ``factor``."""
        require_positive("The rating scale", factor)
        branches = self.branches
        return replace(
            self,
            branches=branches.replace(
                rating=branches.rating * factor,
                emergency_rating=branches.emergency_rating * factor,
                nominal_rating=branches.nominal_rating * factor,
            ),
            origin=replace(self.origin, rating_scale=self.origin.rating_scale * factor),
        )

    @logged
    def switch_off(self, kind: str, element: int) -> Network:
        """Take an element out of service, such as ``switch_off("branch", 7)``."""
        require_choice("The kind", kind, tuple(TABLE_OF_KIND))
        table = getattr(self, TABLE_OF_KIND[kind])
        return replace(
            self,
            origin=self._edited(f"{table.noun} {element} switched off"),
            **{TABLE_OF_KIND[kind]: table.without(self._rows(kind, [element]))},
        )

    @logged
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

    @logged
    def add_switched_shunt(
        self, bus: int, *, min_mvar: float, max_mvar: float, step_mvar: float = 0.0
    ) -> Network:
        """Add a shunt at a bus number, in Mvar injected at 1 pu. With no step it is continuous."""
        if 0 < max_mvar - min_mvar < step_mvar * (1 - 1e-9):
            raise InputError(f"The shunt's step of {step_mvar:g} Mvar is wider than its range.")
        b_min, b_max = min_mvar / self.base_mva, max_mvar / self.base_mva
        shunts = self.shunts.append(
            1,
            bus=self._row_of_bus(bus),
            b=min(max(0.0, b_min), b_max),
            b_min=b_min,
            b_max=b_max,
            b_step=step_mvar / self.base_mva,
        )
        return replace(self, shunts=shunts, origin=self._edited(f"shunt added at bus {bus}"))

    @logged
    def add_svc(self, bus: int, *, min_mvar: float, max_mvar: float, slope_pu: float) -> Network:
        """Add a static var compensator whose voltage falls by ``slope_pu`` per unit of current.

        It is a new bus, joined by a new branch of that reactance, with a new generator on it.
        """
        q_range = (min_mvar / self.base_mva, max_mvar / self.base_mva)
        added = edits.compensator(self, self._row_of_bus(bus), q_range, slope_pu)
        return replace(self, origin=self._edited(f"SVC added at bus {bus}"), **added)

    @logged
    def set_prices(self, prices: Mapping[int, float]) -> Network:
        """Give generators, by id, one price in $/MWh instead of their cost curves."""
        curves = self.generators.p_cost.copy()
        for row, price in zip(self._rows("generator", prices), prices.values(), strict=True):
            if not np.isfinite(price):
                raise InputError(f"The price of generator {row + 1} is {price}.")
            curves[row] = Curve((0.0, price * self.base_mva))
        origin = self._edited(f"prices set for generator {listing(prices)}")
        return replace(self, generators=self.generators.replace(p_cost=curves), origin=origin)

    @logged
    def with_objective(
        self,
        generators: Mapping[int, Sequence[float]] | None = None,
        *,
        cost: float = 0.0,
        losses: float = 0.0,
        voltage: float = 0.0,
    ) -> Network:
        """Minimise an objective of your own, such as emissions. A result calls it the cost, in $/h.

        It is ``Σ f_g(p_g) + cost·(the case's cost) + losses·(MW lost) + voltage·Σ (vm - 1)²``.

        Args:
            generators: By id, the coefficients of ``f_g`` for ``p_g`` in MW, the constant first.
        """
        given = generators or {}
        own = dict(zip(self._rows("generator", given), given.values(), strict=True))
        changed = own_objective(self, own, cost, losses, voltage)
        return replace(self, origin=self._edited("objective replaced"), **changed)

    @logged
    def freeze_generators(self, generators: Sequence[int] | None = None) -> Network:
        """Let generators, by default all, keep their active and reactive power after an outage.

        This is the preventive rule of Giuntoli and Schmitt. Such a unit takes no part in AGC and
        holds no voltage. If all are frozen, an outage must leave the losses as they were, and any
        change in them is a bus mismatch.
        """
        units = self.generators
        ids = units.id.tolist() if generators is None else [int(own) for own in generators]
        chosen = np.isin(np.arange(len(units)), self._rows("generator", ids))
        frozen = units.replace(
            is_frozen=units.is_frozen | chosen,
            participation=np.where(chosen, 0.0, units.participation),
        )
        earlier = self.origin.case_options.get("frozen", ())
        origin = self._edited(f"{chosen.sum()} generators frozen", frozen=sorted({*earlier, *ids}))
        return replace(self, generators=frozen, origin=origin)

    @logged
    def limit_apparent_power(self, kind: str, limits_mva: Mapping[int, float]) -> Network:
        """Give generators or converters, by id, a capability circle: ``√(p² + q²) ≤ limit``."""
        require_choice("The kind", kind, ("generator", "converter"))
        table = getattr(self, TABLE_OF_KIND[kind])
        s_max = table.s_max.copy()
        s_max[self._rows(kind, limits_mva)] = np.array([*limits_mva.values()]) / self.base_mva
        origin = self._edited(f"apparent power limited for {kind} {listing(limits_mva)}")
        return replace(self, origin=origin, **{TABLE_OF_KIND[kind]: table.replace(s_max=s_max)})

    @logged
    def add_interface_limit(
        self, branches: Mapping[int, float], *, max_mw: float = np.inf, min_mw: float = -np.inf
    ) -> Network:
        """Limit ``Σ weight·p_from`` over some branches, in the intact grid and after every outage.

        ``p_from`` is the active power into a branch at its from bus. Like a rating, the limit is
        hard in the intact grid, and is paid for by the MW after an outage.

        Args:
            branches: The weight of each branch id: 1 if it runs with the interface, -1 if against.
        """
        rows = self._rows("branch", branches) if isinstance(branches, Mapping) else []
        interfaces = edits.interface(self, branches, rows, min_mw, max_mw)
        call = {
            "branches": [[int(k), float(weight)] for k, weight in branches.items()],
            **{k: float(v) for k, v in (("min_mw", min_mw), ("max_mw", max_mw)) if np.isfinite(v)},
        }
        calls = [*self.origin.case_options.get("interfaces", ()), call]
        origin = self._edited(f"interface limited on branch {listing(branches)}", interfaces=calls)
        return replace(self, interfaces=interfaces, origin=origin)

    @logged
    def vary_taps(
        self,
        branches: Sequence[int] | None = None,
        *,
        ratio: tuple[float, float] | None = (0.9, 1.1),
        shift_deg: tuple[float, float] | None = (-15.0, 15.0),
        ratio_step: float = 0.0,
        shift_step_deg: float = 0.0,
    ) -> Network:
        """Make ratios and phase shifts controls, within ranges. A step of 0 is continuous.

        Args:
            branches: Branch ids. By default, the ratio varies wherever it is not 1, and the shift
                wherever it is not 0.
            ratio, shift_deg: The range, or None to leave it as it is.
        """
        taps = edits.variable_taps(
            self,
            None if branches is None else self._rows("branch", branches),
            ratio,
            None if shift_deg is None else np.radians(shift_deg),
            (ratio_step, float(np.radians(shift_step_deg))),
        )
        call = {
            "branches": None if branches is None else [int(branch) for branch in branches],
            "ratio": None if ratio is None else [float(end) for end in ratio],
            "shift_deg": None if shift_deg is None else [float(end) for end in shift_deg],
            "ratio_step": float(ratio_step),
            "shift_step_deg": float(shift_step_deg),
        }
        calls = [*self.origin.case_options.get("vary_taps", ()), call]
        origin = self._edited(f"{len(taps)} taps made variable", vary_taps=calls)
        return replace(self, taps=taps, origin=origin)

    @logged
    def split_poles(self) -> Network:
        """Give each pole of a bipolar dc grid its own dc buses, branches and half-size converters.

        The second pole's elements are numbered after the first's. The intact grid behaves as
        before, and the outage of a dc branch or a converter is now that of one pole.
        """
        origin = self._edited("poles split", split_poles=True)
        return replace(self, origin=origin, **edits.separate_poles(self))

    @logged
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
        buses = [self._row_of_bus(from_bus), self._row_of_bus(to_bus)]
        link = edits.hvdc_link(
            self, buses, rating_mw / self.base_mva, r_pu, poles, loss_percent / 100
        )
        origin = self._edited(f"HVDC link added from bus {from_bus} to bus {to_bus}")
        return replace(self, origin=origin, **link)

    def _rows(self, kind: str, elements: Iterable[int]) -> list[int]:
        table = getattr(self, TABLE_OF_KIND[kind])
        ids = list(elements)
        if unknown := np.setdiff1d(ids, table.id).tolist():
            raise InputError(f"{self.origin.source}: there is no {table.noun} {unknown[0]}.")
        return [int(element) - 1 for element in ids]
