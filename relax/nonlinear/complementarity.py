"""Solve a program whose outage states hold the response rules as products ``≤ ε``.

At ε = 0 the products leave Ipopt no interior, so ε is driven down in stages. Last, each rule is
fixed in the regime it has reached, and the program is solved once more, exactly.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from relax.nonlinear.outages import OutageStates
from relax.nonlinear.program import Solution
from relax.run.clock import Clock

#: The most solves in settling the regimes, where a near answer will do.
REGIME_PASSES = 4


class Complementarity:
    """The rules of all outage states of one program.

    Attributes:
        epsilon: The last ε at which a solve converged.
    """

    def __init__(self, parts: Sequence[OutageStates]) -> None:
        self.parts = parts
        self.program = parts[0].program
        self.epsilon = np.inf
        self.product_rows, self.switch_entry, self.switch_error = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("product_rows", "switch_entry", "switch_error")
        )

    def relax(self, clock: Clock, stages: Sequence[float], iterations: int) -> Solution:
        """Solve at each ε in turn. Return the last to converge, and set ``epsilon`` to it."""
        program = self.program
        solution = None
        for epsilon in stages:
            program.row_upper[self.product_rows] = epsilon
            options: dict[str, Any] = {"mu_init": min(epsilon, 1e-3) / 10} if solution else {}
            attempt = program.solve(
                clock,
                solution,
                tol=1e-6,
                max_iter=iterations * (1 if solution else 3),
                **options,
            )
            if attempt.status != "solved":
                return solution or attempt
            solution = attempt
            self.epsilon = epsilon
        assert solution is not None
        return solution

    def settle(
        self, clock: Clock, relaxed: Solution, iterations: int = 200, passes: int = REGIME_PASSES
    ) -> Solution:
        """Fix each rule in the regime it is nearest to, and solve so that the rules hold exactly.

        A rule that ends exactly at its kink may have been put on the wrong side. If its multiplier
        says that the other side is cheaper, it changes sides and the program is solved again.
        """
        program = self.program
        entry = self.switch_entry
        error = self.switch_error
        lower = program.lower[entry]
        upper = program.upper[entry]
        values = relaxed.values
        regime = np.select(
            [upper - values[entry] < -values[error], values[entry] - lower < values[error]], [1, -1]
        )
        program.row_upper[self.product_rows] = np.inf
        best = None
        for _ in range(passes):
            program.lower[entry] = np.where(regime > 0, upper, lower)
            program.upper[entry] = np.where(regime < 0, lower, upper)
            program.lower[error] = np.where(regime > 0, -np.inf, 0.0)
            program.upper[error] = np.where(regime < 0, np.inf, 0.0)
            for part in self.parts:
                part.fix_shortfalls(values)
            solution = program.solve(clock, best or relaxed, mu_init=1e-6, max_iter=iterations)
            if solution.status != "solved" or (best and solution.objective > best.objective - 1e-7):
                return best or solution
            best = solution
            pull = solution.bound_prices
            if best.objective < relaxed.objective + 1e-4 * (abs(relaxed.objective) + 1):
                break
            side = np.select(
                [upper - best.values[entry] < 1e-7, best.values[entry] - lower < 1e-7], [1, -1]
            )
            kinked = (side != 0) & (np.abs(best.values[error]) < 1e-7)
            changes = kinked & (side * np.where(regime == 0, pull[error], pull[entry]) < -1e-4)
            if not changes.any():
                break
            regime = np.where(changes, side - regime, regime)
        assert best is not None
        return best
