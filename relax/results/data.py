"""The fields of a result."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pandas as pd

from relax.network.model import Network
from relax.results.certificate import Certificate
from relax.results.schema import PLACES, SCHEMA, make_table


def _table(name: str) -> Any:
    return field(default_factory=partial(make_table, name))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ResultData:
    """The fields of :class:`relax.Result`, which adds the ways of showing and saving them."""

    schema: int = SCHEMA
    problem: str
    status: str
    stop_reason: str | None = None
    message: str | None = None
    objective: float | None = None
    cost: float | None = None
    penalty: float | None = None
    lower_bound: float | None = None
    gap_percent: float | None = None
    secure_cost_bound: float | None = None
    conditional_bound: dict[str, Any] | None = None
    ac_feasible: bool | None = None
    max_violation_pu: float | None = None
    secure: bool | None = None
    tightness: dict[str, Any] | None = None
    buses: pd.DataFrame = _table("buses")
    generators: pd.DataFrame = _table("generators")
    branches: pd.DataFrame = _table("branches")
    shunts: pd.DataFrame = _table("shunts")
    taps: pd.DataFrame = _table("taps")
    converters: pd.DataFrame = _table("converters")
    dc_buses: pd.DataFrame = _table("dc_buses")
    dc_branches: pd.DataFrame = _table("dc_branches")
    dc_generators: pd.DataFrame = _table("dc_generators")
    dc_lines: pd.DataFrame = _table("dc_lines")
    interfaces: pd.DataFrame = _table("interfaces")
    contingencies: pd.DataFrame = _table("contingencies")
    actions: pd.DataFrame = _table("actions")
    remedies: pd.DataFrame = _table("remedies")
    trade_off: pd.DataFrame = _table("trade_off")
    iterations: pd.DataFrame = _table("iterations")
    shortfalls: pd.DataFrame = _table("shortfalls")
    commitment: pd.DataFrame = _table("commitment")
    hours: pd.DataFrame = _table("hours")
    storage: pd.DataFrame = _table("storage")
    resources: pd.DataFrame = _table("resources")
    shortages: pd.DataFrame = _table("shortages")
    prices: pd.DataFrame = _table("prices")
    scenarios: pd.DataFrame = _table("scenarios")
    recourse: pd.DataFrame = _table("recourse")
    kept_on: pd.DataFrame = _table("kept_on")
    shedding: pd.DataFrame = _table("shedding")
    congestion: pd.DataFrame = _table("congestion")
    breakdown: dict[str, float] = field(default_factory=dict)
    states: dict[str, dict[str, Any]] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    provenance: dict[str, Any] = field(default_factory=dict)
    certificate: Certificate | None = None
    network: Network | None = None

    @property
    def state(self) -> dict[str, Any]:
        """The voltages and powers of the intact grid, in the form of an entry of ``states``."""
        places = [(getattr(self, table), column, key) for table, column, key in PLACES.values()]
        return {key: table[column].to_numpy(float) for table, column, key in places if len(table)}
