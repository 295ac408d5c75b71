"""An operating point in the network's own terms, with no model's internals."""

from dataclasses import dataclass

from relax.arrays import Floats


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """Voltages and injections in per unit and radians, one entry per row of the network's tables.

    A dark bus has a voltage of NaN. An element that is out of service carries no power.

    Attributes:
        converter_p, converter_q: Power each station injects into its ac bus.
        converter_p_dc: Power each station injects into its dc bus.
        dc_branch_p: Power into each dc branch at its from bus.
        dc_line_p: Power each dc line draws from its from bus.
        dc_line_q_from, dc_line_q_to: Reactive power each dc line injects into its two buses.
    """

    vm: Floats
    va: Floats
    generator_p: Floats
    generator_q: Floats
    shunt_b: Floats
    converter_p: Floats
    converter_q: Floats
    converter_p_dc: Floats
    dc_vm: Floats
    dc_branch_p: Floats
    dc_generator_p: Floats
    dc_line_p: Floats
    dc_line_q_from: Floats
    dc_line_q_to: Floats
    tap: Floats
    shift: Floats


@dataclass(frozen=True)
class Action:
    """A change to one set point after an outage. ``control`` is a field of an operating point."""

    control: str
    row: int
    change: float
