"""Name every input of a PyPSA network that is set and not modelled.

The inputs are taken from PyPSA's own schema, so that one of a later version is named too.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from relax.arrays import Flags
from relax.io.foreign import note
from relax.io.tools.pypsa_snapshot import Snapshot

#: These describe an element, or matter only to investment and to global constraints. An element
#: that can be extended has a note of its own, and so has a global constraint.
_WITHOUT_EFFECT = (
    "name type carrier unit location weight length terrain_factor capital_cost overnight_cost "
    "discount_rate fom_cost p_nom_min p_nom_max s_nom_min s_nom_max s_nom_mod e_nom_min e_nom_max "
    "e_nom_mod v_ang_min"
)
_OF_ANY = "active build_year lifetime"
_CAPACITY = "p_nom p_nom_extendable p_nom_set"
_DISPATCH = f"{_CAPACITY} p_min_pu p_max_pu p_set marginal_cost marginal_cost_quadratic committable"
_BRANCH = "bus0 bus1 r x g b s_nom s_nom_extendable s_nom_set s_max_pu num_parallel v_ang_max"
_MODELLED = {
    "Bus": "v_nom x y v_mag_pu_set v_mag_pu_min v_mag_pu_max",
    "Load": "bus p_set q_set sign",
    "ShuntImpedance": "bus g b",
    "Line": _BRANCH,
    "Transformer": (
        f"{_BRANCH} model tap_ratio tap_side tap_position phase_shift phase_shift_min "
        "phase_shift_max"
    ),
    "Generator": f"{_DISPATCH} bus control q_set sign efficiency stand_by_cost",
    "Link": f"{_DISPATCH} bus0 bus1 efficiency stand_by_cost cyclic_delay",
    "StorageUnit": f"{_CAPACITY} bus control sign",
    "Store": "bus sign e_nom e_nom_extendable e_nom_set",
}
#: In one snapshot storage has a fixed power, with a note, whatever limits its energy.
_IN_ONE_SNAPSHOT = {
    "StorageUnit": (
        "p_set q_set p_dispatch_set p_store_set p_min_pu p_max_pu max_hours efficiency_store "
        "efficiency_dispatch state_of_charge_initial cyclic_state_of_charge standing_loss inflow"
    ),
    "Store": "p_set q_set e_min_pu e_max_pu e_initial e_cyclic standing_loss",
}
_IN_A_COMMITMENT = {
    "Generator": (
        "start_up_cost shut_down_cost min_up_time min_down_time up_time_before down_time_before "
        "ramp_limit_up ramp_limit_down ramp_limit_start_up ramp_limit_shut_down p_init"
    ),
    "StorageUnit": (
        "p_min_pu p_max_pu max_hours efficiency_store efficiency_dispatch state_of_charge_initial "
        "cyclic_state_of_charge"
    ),
    "Store": "e_max_pu e_initial e_cyclic",
}
#: A commitment follows these from hour to hour, or has no use for them.
_HOURLY = {
    "Bus": "v_mag_pu_set",
    "Load": "p_set q_set",
    "Generator": "p_min_pu p_max_pu p_set efficiency",
}
#: Of the piecewise inputs, these are modelled or have no effect.
_PIECEWISE = {"Generator": "marginal_cost efficiency", "Link": "marginal_cost"}
#: These hold no element of the grid, or have a note of their own.
_NO_ELEMENTS = ("Carrier", "GlobalConstraint", "LineType", "Shape", "SubNetwork", "TransformerType")


def is_accounted_for(kind: str, attribute: str, commits: bool) -> bool:
    """Say whether an input is modelled or has no effect, so that it needs no note."""
    by_problem = _IN_A_COMMITMENT if commits else _IN_ONE_SNAPSHOT
    known = (_WITHOUT_EFFECT, _OF_ANY, _MODELLED.get(kind, ""), by_problem.get(kind, ""))
    return kind in _NO_ELEMENTS or attribute in " ".join(known).split()


def inputs_of(component: Any) -> Any:
    """Return the default of each input of a component, by its name."""
    schema = component.defaults
    return schema["default"][schema["status"].str.startswith("Input")]


def note_the_rest(state: Snapshot) -> None:
    """Add a note for each input that differs from its default and is not modelled."""
    for component in state.given.components:
        kind = component.name
        if kind in _NO_ELEMENTS or component.static.empty:
            continue
        table = state.table(kind)
        is_active = state.is_active(table)
        for attribute, default in inputs_of(component).items():
            values = state.series(kind, attribute)
            if not is_accounted_for(kind, attribute, state.commits):
                flagged = is_active & _differs(values, default)
                note(state.case, flagged, table.index, f"Not applied: {attribute} of {kind}")
            elif attribute not in _HOURLY.get(kind, "").split():
                text = f"As in the first snapshot throughout: {attribute} of {kind}"
                note(state.case, is_active & _differs(values, values[0]), table.index, text)

        for attribute, curves in getattr(component, "piecewise", {}).items():
            if attribute not in f"{_PIECEWISE.get(kind, '')} {_WITHOUT_EFFECT}".split():
                flagged = is_active & table.index.isin(curves.columns.get_level_values(0))
                how = "Taken as at full load" if attribute == "efficiency" else "Not applied"
                note(state.case, flagged, table.index, f"{how}: piecewise {attribute} of {kind}")


def _differs(values: Any, usual: Any) -> Flags:
    """Flag the columns that differ from a value in some row. What is empty is no value."""
    is_empty = pd.isna(values) | (values == "")
    return np.any((values != usual) & ~(is_empty & (pd.isna(usual) | (usual == ""))), axis=0)
