"""A convex model to take apart, extend and solve with plain cvxpy."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from dataclasses import replace

import cvxpy as cp
import numpy as np

from relax.arrays import scatter
from relax.clock import Clock
from relax.convex.block import Model, combine, take
from relax.convex.compiled import Compiled
from relax.convex.model import ConvexModel
from relax.convex.penalties import active_loss
from relax.convex.solver import choose_solver
from relax.convex.tightness import recover_state
from relax.errors import InputError, require_choice, require_positive
from relax.io.cases import Case
from relax.problems.convex_opf import (
    bound_of,
    measure_tightness,
    model_flows,
    relaxation_of,
    solver_of,
)
from relax.problems.options import LINEAR, RELAXATIONS, require_clique_options
from relax.problems.run import Run
from relax.progress import Progress
from relax.results.certificate import NO_BOUND, Bound
from relax.results.result import Result

Injection = tuple[cp.Expression, cp.Expression]


class Block:
    """The constraints and named cvxpy expressions of a convex model, from :func:`formulate`.

    Each vector has one entry per row of the network's table, in per unit on ``network.base_mva``.

    Attributes:
        constraints: The model's constraints.
        cost: The cost of generation, in $/h.
        loss: The active power lost in branches, stations and dc branches.
        w, dc_w: Squared voltages of buses and dc buses. They are 1 in the linear model.
        generator_p, generator_q, dc_generator_p: Outputs.
        p_from, q_from, p_to, q_to, dc_p_from, dc_p_to: Power into each branch at each end.
        converter_p, converter_q, converter_p_dc: Power that each station injects into its buses.
        product_real, product_imaginary: The parts of ``V_from·conj(V_to)`` for each branch. None
            in the linear model.
    """

    def __init__(self, run: Run, form: str, injection: Injection | None = None) -> None:
        drawn = 0.0 if injection is None else _drawn(run, injection)
        self._run, self._convex = run, ConvexModel(run.circuit, relaxation_of(run, form), drawn)
        solver_of(run)
        self._is_extended = injection is not None
        self._added: tuple[cp.Constraint, ...] = ()
        self.network, formulation, at = run.network, self._convex.formulation, run.circuit.layout
        x, branches = formulation.x, np.arange(len(self.network.branches))
        self.constraints = tuple(self._convex.model.constraints)
        self.cost, self.loss = (
            self._convex.cost * self._convex.costs.scale,
            active_loss(formulation),
        )
        self.w, self.dc_w = take(x, at.vm[: len(self.network.buses)]), take(x, at.dc_vm)
        self.generator_p, self.generator_q = (
            take(x, block[: len(self.network.generators)]) for block in (at.p, at.q)
        )
        self.dc_generator_p = take(x, at.dc_p)
        self.p_from, self.q_from, self.p_to, self.q_to = (
            take(flow, branches) for flow in formulation.flows
        )
        self.dc_p_from, self.dc_p_to = formulation.dc_flows
        self.converter_p, self.converter_q, self.converter_p_dc = (
            combine((-1, take(x, block)))
            for block in (at.station_p, at.station_q, at.converter_p_dc)
        )
        self.product_real = self.product_imaginary = None
        if (lifting := formulation.lifting) is not None and len(lifting.pairs):
            pair, turn = (
                np.zeros(len(run.circuit.branches), int),
                np.zeros(len(run.circuit.branches)),
            )
            pair[lifting.pairs.branch], turn[lifting.pairs.branch] = (
                lifting.pairs.pair,
                lifting.pairs.turn,
            )
            self.product_real = combine(
                (np.abs(turn[branches]), take(lifting.real, pair[branches]))
            )
            self.product_imaginary = combine(
                (turn[branches], take(lifting.imaginary, pair[branches]))
            )

    def solve(
        self,
        objective: cp.Expression | None = None,
        constraints: Iterable[cp.Constraint] = (),
        *,
        solver: str | None = None,
        time_limit: float | None = None,
    ) -> Result:
        """Minimise ``objective``, by default the cost, with some constraints added.

        The result's ``objective`` is always the cost of the point. It has a ``lower_bound`` only
        if nothing was changed, and a ``conditional_bound`` if only constraints were added.
        """
        if time_limit is not None:
            require_positive("The time limit", time_limit)
        run, convex, added = self._run, self._convex, [*self._added, *constraints]
        scale, run.clock = convex.costs.scale, Clock(time_limit)
        run.options |= {"solver": choose_solver(solver), "time_limit": time_limit}
        goal = convex.cost if objective is None else objective / scale
        problem = cp.Problem(cp.Minimize(goal), added)
        if not problem.is_dcp() or problem.is_mixed_integer():
            raise InputError(
                "The objective and the added constraints must be convex and continuous."
            )
        with run.clock.phase("build"):
            compiled = Compiled(
                Model([*convex.model.constraints, *added], convex.model.boxes), goal
            )
        with run.clock.phase("solve"):
            answer = compiled.solve(run.clock, solver_of(run))
        if answer.status != "solved":
            return run.result(answer.status, message=f"The solver ended with: {answer.message}.")
        is_own_cost = objective is None and not self._is_extended
        proven = bound_of(convex, answer) if is_own_cost else NO_BOUND
        result = self._report(objective is None, NO_BOUND if added else proven)
        if added and proven.number is not None:
            condition = f"the {len(added)} added constraints hold at the optimum"
            return replace(
                result, conditional_bound={"value": proven.number, "condition": condition}
            )
        return result

    def add(self, *constraints: cp.Constraint) -> Block:
        """Return a block with more constraints, such as one to give :func:`scopf` as its master."""
        if not cp.Problem(cp.Minimize(0), list(constraints)).is_dcp():
            raise InputError("The added constraints must be convex.")
        twin = copy.copy(self)
        twin.constraints, twin._added = (
            (*self.constraints, *constraints),
            (*self._added, *constraints),
        )
        return twin

    def report(self) -> Result:
        """Describe the point that the variables hold after a solve of your own."""
        if self._convex.formulation.x.value is None:
            raise InputError(
                "The block's variables have no values. Solve a problem with them first."
            )
        return self._report(False, NO_BOUND)

    def _report(self, priced: bool, lower_bound: Bound) -> Result:
        run, convex = self._run, self._convex
        x = recover_state(convex.formulation)
        return run.with_state(
            "solved",
            x,
            prices=convex.prices() if priced else None,
            flows=model_flows(convex.formulation),
            lower_bound=lower_bound,
            tightness=measure_tightness(run, convex, x),
        )


def _drawn(run: Run, injection: Injection) -> cp.Expression:
    at, count = run.circuit.layout, len(run.network.buses)
    rows = (np.r_[at.va[:count], at.dc_vm], at.vm[:count])
    if [np.shape(part) for part in injection] != [own.shape for own in rows]:
        raise InputError(f"An injection is two vectors, of {len(rows[0])} and {count} entries.")
    return scatter(np.concatenate(rows), at.size, -1.0) @ cp.hstack(injection)


def formulate(
    network: Case,
    form: str = "soc",
    *,
    max_clique: int | None = None,
    dense: bool = False,
    injection: Injection | None = None,
) -> Block:
    """Build a convex model of the intact grid without solving it.

    Args:
        network: A :class:`Network`, or anything that :func:`load` accepts.
        form: ``"soc"``, ``"sdp"``, ``"dc"`` or ``"lac"``.
        injection: Power fed in by devices of your own, in per unit: an expression for the active
            power at each bus and then at each dc bus, and one for the reactive power at each bus.
        max_clique, dense: As for :func:`opf`.
    """
    require_choice("form", form, (*RELAXATIONS, *LINEAR))
    require_clique_options(max_clique, dense)
    return Block(
        Run("opf", network, {"form": form, "max_clique": max_clique, "dense": dense}, Progress()),
        form,
        injection,
    )


def model_of(block: Block) -> ConvexModel:
    """Return a block's model with the constraints that were added to it."""
    model = copy.copy(block._convex)
    model.model = model.model.copy()
    model.model.constraints = list(block.constraints)
    return model
