"""The state vector that all models share."""

from dataclasses import dataclass, fields

import numpy as np

from relax.arrays import Ints


@dataclass(frozen=True, eq=False)
class Layout:
    """Where each quantity sits in a state vector ``x``: ``x[layout.vm]`` are the voltages.

    Equations use the same numbering. Each one has the row of the variable it is listed with.

    Attributes:
        va: Node angles. Row: active power balance.
        vm: Node voltage magnitudes. Row: reactive power balance.
        p, q: Injections of generators, then of the from ends and the to ends of dc lines. Row of a
            to end's ``p``: the line's loss equation.
        shunt_b: Susceptances of switched shunts.
        converter_p, converter_q: Power into each converter from its own ac node.
        converter_p_dc: Power into each converter from its dc bus. Row: the loss curve.
        converter_current: Ac current of each converter. Row: its definition.
        station_p, station_q: Power each station draws from its ac bus. Rows: their definitions.
        dc_vm: Dc bus voltages. Row: dc power balance.
        dc_current: Current of all poles of each dc branch, out of its from bus. Row: Ohm's law.
        dc_p: Injections of dc generators.
        tap, shift: The ratio and the shift of each branch in which one of them is a control.
    """

    va: Ints
    vm: Ints
    p: Ints
    q: Ints
    shunt_b: Ints
    converter_p: Ints
    converter_q: Ints
    converter_p_dc: Ints
    converter_current: Ints
    station_p: Ints
    station_q: Ints
    dc_vm: Ints
    dc_current: Ints
    dc_p: Ints
    tap: Ints
    shift: Ints
    size: int

    @classmethod
    def of(
        cls,
        *,
        nodes: int,
        units: int,
        shunts: int,
        converters: int,
        dc_buses: int,
        dc_branches: int,
        dc_generators: int,
        taps: int,
    ) -> "Layout":
        """Number the quantities of a circuit with these element counts."""
        lengths = [nodes] * 2 + [units] * 2 + [shunts] + [converters] * 6
        ends = np.cumsum([*lengths, dc_buses, dc_branches, dc_generators, taps, taps])
        blocks = np.split(np.arange(ends[-1]), ends[:-1])
        names = [f.name for f in fields(cls) if f.name != "size"]
        return cls(**dict(zip(names, blocks, strict=True)), size=int(ends[-1]))
