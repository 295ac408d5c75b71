"""The relaxed commitment problem as cvxpy expressions, for a user to read, add to and export."""

from __future__ import annotations

import os
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import Equality, Inequality
from threadpoolctl import threadpool_limits

import relax
from relax import InputError, Result
from relax.extension import Clock, worker_count
from ucommit.constraints import Constraints
from ucommit.io.studies import Source, as_study
from ucommit.model.copper_plate import is_copper_plate
from ucommit.model.cvar import ConditionalValueAtRisk
from ucommit.model.fleet import Fleet
from ucommit.model.injections import Injections
from ucommit.model.master import MasterProblem
from ucommit.model.relaxation import Relaxation
from ucommit.problem import solve
from ucommit.settings import Settings
from ucommit.study import Study

#: The master is written with the cuts that bring it this near to its relaxation, as a part of it.
_TOLERANCE = 1e-4


class Formulation:
    """Get one from :func:`formulate`.

    Attributes:
        study: With the constraints that have been added. Any function that takes a study takes it.
        on, starts, stops, output_mw: Variables by hour and generator. The first three lie from 0
            to 1. With recourse, the output is the first scenario's.
    """

    def __init__(self, study: Study, form: Any) -> None:
        self.study = study
        self._form = form
        shape = (study.hours, len(study.network.generators))
        names = ("on", "starts", "stops", "output_mw")
        self.on, self.starts, self.stops, self.output_mw = (cp.Variable(shape, k) for k in names)

    def __repr__(self) -> str:
        added = 0 if self.study.constraints is None else len(self.study.constraints.names)
        return f"<Formulation of {self.study.source}, with {added} rows of your own>"

    def add(self, constraint: cp.Constraint, name: str = "your constraint") -> None:
        """Add a linear constraint in ``on``, ``starts``, ``stops`` and ``output_mw``.

        It then holds in the schedule, in the bound and in the check. With recourse it holds in
        every scenario.
        """
        variables = [self.on, self.starts, self.stops, self.output_mw]
        is_linear = isinstance(constraint, Equality | Inequality) and constraint.expr.is_affine()
        if not is_linear or not {k.id for k in constraint.variables()} <= {k.id for k in variables}:
            raise InputError(
                f"{name} must be a linear equation or inequality in the model's on, starts, stops "
                "and output_mw."
            )
        blocks, constant = _coefficients(constraint.expr, variables)
        blocks[-1] = blocks[-1] * self.study.network.base_mva
        matrix = sp.hstack(blocks, format="csr")
        size = abs(matrix).max(axis=1).toarray().ravel()
        if not (np.isfinite(size + constant).all() and size.all()):
            raise InputError(f"Each row of {name} needs a variable, and finite numbers.")

        names = (
            tuple(f"{name}, row {k + 1}" for k in range(len(size))) if len(size) > 1 else (name,)
        )
        added = Constraints(names, sp.csr_array(matrix / size[:, None]), -constant / size)
        if isinstance(constraint, Equality):
            added += Constraints(names, -added.matrix, -added.limit)
        known = self.study.constraints
        self.study = replace(self.study, constraints=added if known is None else known + added)
        vars(self).pop("_master", None)

    def solve(self, **options: Any) -> Result:
        """Return a binary, exact and checked schedule. The options are those of :func:`solve`."""
        return solve(self.study, **{"form": self._form} | options)

    @property
    def cost(self) -> cp.Expression:
        """The objective, in $."""
        return sum(self._master.model.costs) + self._master.constant

    @property
    def parts(self) -> dict[str, cp.Expression]:
        """The ``q``, ``reserve``, ``charge``, ``discharge`` and ``resources``, in per unit.

        Each has a row for each hour, and with recourse for each hour of each scenario in turn.
        """
        master = self._master
        names = ("q", "reserve", "charge", "discharge", "resources")
        return {
            name: cp.reshape(master.parts[name], (master.states, -1), "C")
            for name in names
            if master.parts[name].size
        }

    @cached_property
    def networks(self) -> list[relax.Block]:
        """The relaxed network of each such row. A grid of one bus has none."""
        if is_copper_plate(self.study.network):
            return []
        return [self._injections.block(self._form, self._fed[k]) for k in range(self._fed.shape[0])]

    @property
    def constraints(self) -> list[cp.Constraint]:
        """All of them. What a solver returns for ``cost`` under these is not a proven bound."""
        master = self._master
        injections = self._injections
        switching = master.switching
        hours, count = self.on.shape
        mva = self.study.network.base_mva

        def of_generators(vector: cp.Expression) -> cp.Expression:
            return cp.reshape(vector, (-1, len(injections.fleet)), "C")[:hours, :count]

        links = [
            self.on == of_generators(switching.u),
            self.starts == of_generators(switching.s),
            self.stops == of_generators(switching.d),
            self.output_mw == mva * of_generators(master.parts["p"]),
            cp.vec(self._fed, "C") == master.feeds @ master.decisions - injections.loads.ravel(),
        ]
        of_networks = [own for block in self.networks for own in block.constraints]
        return [*master.model.constraints, *links, *(of_networks or [self._fed == 0])]

    def write_mps(self, path: str | os.PathLike[str], workers: int | None = None) -> None:
        """Write the master as a mixed-integer program in $, with the network as cuts.

        The commitment of generator 3 in hour 7 is the column ``on_3_7``. No file is replaced.
        """
        if Path(path).expanduser().exists():
            raise InputError(f"{path}: this exists already, and is not replaced.")
        relaxation = Relaxation(
            self.study, Settings(form=self._form), Clock(None), worker_count(workers)
        )
        relaxation.cvar.samples.hold_all()
        with threadpool_limits(1):
            relaxation.start()
            relaxation.converge("relaxed", relaxation.free, _TOLERANCE)
        relaxation.master.write_mps(Path(path).expanduser())

    @cached_property
    def _injections(self) -> Injections:
        return Injections(self.study, Fleet.of(self.study))

    @cached_property
    def _fed(self) -> cp.Variable:
        return cp.Variable((self._injections.states, self._injections.size))

    @cached_property
    def _master(self) -> MasterProblem:
        if self.study.transmission is not None:
            raise InputError(
                f"{self.study.source}: its flow limits are millions of rows, which only solve and "
                "write_mps state, as they are broken."
            )
        injections = Injections(self.study, Fleet.of(self.study))
        cvar = ConditionalValueAtRisk(injections.study, injections.fleet.scale)
        cvar.samples.hold_all()
        return MasterProblem(injections, cvar, is_linear=False)


def formulate(study: Source = "demo", form: Any = "soc") -> Formulation:
    """Return the relaxed problem of a study, with a commitment from 0 to 1. Nothing is solved.

    Args:
        form: That of the network, as for :func:`solve`.
    """
    return Formulation(as_study(study), Settings(form=form).form)


def _coefficients(
    expression: cp.Expression, variables: list[cp.Variable]
) -> tuple[list[sp.csr_array], Any]:
    """Return an affine expression's matrix on each variable, hour by hour, and its constant."""
    before = [own.value for own in variables]
    for own in variables:
        own.value = np.zeros(own.shape)
    constant = np.ravel(expression.value, "F")
    gradient = {variable.id: matrix for variable, matrix in expression.grad.items()}
    for own, value in zip(variables, before, strict=True):
        own.value = value

    blocks = []
    for own in variables:
        shape = (own.size, expression.size)
        given = gradient.get(own.id, sp.csr_array(shape))
        matrix = sp.csr_array(given if sp.issparse(given) else np.reshape(given, shape))
        # cvxpy counts the entries of a matrix column by column.
        blocks.append(
            sp.csr_array(matrix[np.arange(own.size).reshape(own.shape, order="F").ravel()].T)
        )
    return blocks, constant
