"""Corrective actions, for people to read."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

    from relax.results.data import ResultData

#: The smallest change that is shown, by the end of its control's name. Any other is in MW or Mvar.
_NOTABLE = {"pu": 1e-3, "ratio": 1e-3, "deg": 0.05}
_NOTABLE_POWER = 0.1


def largest_first(actions: pd.DataFrame) -> pd.DataFrame:
    """Sort a table of actions by their size, as a multiple of the smallest that is shown."""
    order = _sizes(actions).sort_values(ascending=False, kind="stable").index
    return actions.loc[order].reset_index(drop=True)


def notable_actions(result: ResultData) -> pd.DataFrame:
    """Return a result's actions, the largest first, without those that are a solver's noise."""
    actions = largest_first(result.actions)
    return actions[_sizes(actions) >= 1]


def _sizes(actions: pd.DataFrame) -> pd.Series:
    least = [_NOTABLE.get(str(own).split("_")[-1], _NOTABLE_POWER) for own in actions["control"]]
    return actions["change"].abs() / least
