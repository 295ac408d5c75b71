"""The limits of an evaluation, and the set points of a state, as tables for users."""

import numpy as np
import pandas as pd

from relax.arrays import Floats, best_of_each
from relax.circuit.circuit import Circuit
from relax.contingency.evaluation import ContingencyEvaluator, Evaluation

#: The blocks of a state vector that may hold set points.
_QUANTITIES = "vm p shunt_b converter_p converter_p_dc station_p station_q dc_vm dc_p tap shift"


def limit_table(evaluator: ContingencyEvaluator, point: Evaluation) -> pd.DataFrame:
    """Return a row for each limit that is violated or near in each outage, the worst first.

    The columns are the outage's name as ``contingency``, the limit's ``element``, its ``side``, and
    ``excess_pu``, which is negative inside the limit. Side 0 is the from end of a branch and the
    lower limit of anything else. The index holds positions in the evaluation.
    """
    rows = best_of_each(point.limit * len(point.violation) + point.outage, point.excess)
    rows = rows[np.argsort(-point.excess[rows], kind="stable")]
    limits, place = np.unique(point.limit[rows], return_inverse=True)
    elements = np.array([evaluator.limits.element(limit) for limit in limits.tolist()], object)
    names = np.array([outage.name for outage in evaluator.outages], object)
    columns = {
        "contingency": names[point.outage[rows]],
        "element": elements[place],
        "side": point.side[rows],
        "excess_pu": point.excess[rows],
    }
    return pd.DataFrame(columns, index=rows)


def set_point_table(circuit: Circuit, x: Floats) -> pd.DataFrame:
    """Return the ``quantity``, ``row``, ``value``, ``lower`` and ``upper`` of each set point.

    The rows are in the order of a cut's gradient. ``row`` counts from 0 in the quantity's own
    table, and the figures are in per unit.
    """
    quantity = np.empty(circuit.layout.size, object)
    row = np.zeros(circuit.layout.size, int)
    for name in _QUANTITIES.split():
        entries = getattr(circuit.layout, name)
        quantity[entries] = name
        row[entries] = np.arange(len(entries))
    lower, upper = circuit.bounds
    columns = {"quantity": quantity, "row": row, "value": x, "lower": lower, "upper": upper}
    return pd.DataFrame({name: own[circuit.set_points] for name, own in columns.items()})
