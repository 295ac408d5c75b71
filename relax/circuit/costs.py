"""All cost curves of a circuit, gathered into arrays over the state vector."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from relax.arrays import Floats, Ints
from relax.circuit.circuit import Circuit


@dataclass(frozen=True, eq=False)
class Costs:
    """The cost of a state in $/h: polynomials plus convex piecewise-linear curves.

    Attributes:
        entries: The state entry of each polynomial, shape (m,).
        coefficients: Shape (degree + 1, m), constants first. The degree is at least 2.
        curve_entries: The state entry of each piecewise-linear curve.
        curve, slope, intercept: Per segment: its curve and its line. A curve is their maximum.
        voltage_entries, voltage_weight: The terms ``weight·(vm - 1)²``.
    """

    entries: Ints
    coefficients: Floats
    curve_entries: Ints
    curve: Ints
    slope: Floats
    intercept: Floats
    voltage_entries: Ints
    voltage_weight: Floats

    @classmethod
    def of(cls, circuit: Circuit) -> Costs:
        """Collect the curves of the elements in service."""
        at = circuit.layout
        entries = np.r_[at.p, at.q, at.dc_p]
        curves = np.r_[circuit.units.p_cost, circuit.units.q_cost, circuit.dc_generators.p_cost]
        priced = [(e, c) for e, c in zip(entries, curves, strict=True) if circuit.live[e]]
        smooth = [(entry, c.polynomial) for entry, c in priced if any(c.polynomial)]
        kinked = [(entry, c.lines()) for entry, c in priced if c.points]
        coefficients = np.zeros((max([3, *(len(terms) for _, terms in smooth)]), len(smooth)))
        for k, (_, terms) in enumerate(smooth):
            coefficients[: len(terms), k] = terms
        lines = np.array([line for _, own in kinked for line in own]).reshape(-1, 2)
        weighted = circuit.nodes.in_service & (circuit.nodes.vm_weight > 0)
        return cls(
            entries=np.array([entry for entry, _ in smooth], int),
            coefficients=coefficients,
            curve_entries=np.array([entry for entry, _ in kinked], int),
            curve=np.repeat(np.arange(len(kinked)), [len(own) for _, own in kinked]),
            slope=lines[:, 0],
            intercept=lines[:, 1],
            voltage_entries=at.vm[weighted],
            voltage_weight=circuit.nodes.vm_weight[weighted],
        )

    def curve_values(self, x: Floats) -> Floats:
        """Return the value of each piecewise-linear curve at a state."""
        values = np.full(len(self.curve_entries), -np.inf)
        lines = self.slope * x[self.curve_entries[self.curve]] + self.intercept
        np.maximum.at(values, self.curve, lines)
        return values

    def total(self, x: Floats) -> float:
        """Return the cost of a state, in $/h."""
        smooth = polynomial.polyval(x[self.entries], self.coefficients, tensor=False)
        deviation = self.voltage_weight @ (x[self.voltage_entries] - 1) ** 2
        return float(smooth.sum() + self.curve_values(x).sum() + deviation)

    def least(self, lower: Floats, upper: Floats) -> float:
        """Return a number that the cost of no state within finite limits is below."""
        own = self.curve_entries[self.curve]
        lines = np.minimum(self.slope * lower[own], self.slope * upper[own]) + self.intercept
        curves = np.full(len(self.curve_entries), -np.inf)
        np.maximum.at(curves, self.curve, lines)
        ends = np.array([lower, upper, np.clip(0.0, lower, upper)])[:, None, self.entries]
        terms = self.coefficients * ends ** np.arange(len(self.coefficients))[:, None]
        return float(curves.sum() + terms.min(axis=0).sum())

    @property
    def scale(self) -> float:
        """A typical marginal cost, in $/h per unit. Solvers see costs divided by it."""
        slopes = np.r_[np.abs(self.coefficients[1:]).sum(axis=0), np.abs(self.slope)]
        slopes = np.r_[slopes, self.voltage_weight / 100]
        return float(slopes[slopes > 0].mean()) if slopes.any() else 1.0
