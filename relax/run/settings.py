"""One record of everything that a user can choose about a run."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from relax.defaults import OBJECTIVES, PENALISE, SET_ASIDE
from relax.errors import InputError, require_choice, require_positive
from relax.network.corrective import corrective_limits
from relax.network.variants import LIMITS
from relax.run.parts import part_name
from relax.run.strategy import settings_of
from relax.run.tuning import (
    CutSettings,
    OutageSettings,
    PowerFlowSettings,
    ProofSettings,
    RestartSettings,
    SearchSettings,
    SetAsideSettings,
    Tuning,
)

ENGINES = ("auto", "batched", "plain")
RANKINGS = ("utilisation", "capacity", "impedance")
RECOVERIES = ("none", "loss", "reactive", "trace")

_Arguments = ParamSpec("_Arguments")
_Answer = TypeVar("_Answer")


@dataclass(frozen=True, kw_only=True, repr=False)
class Settings:
    """The options and thresholds of a run. Give it to a problem as ``settings=``.

    Each of the first fields is the keyword of the same name, and is described with the problems
    that take it: :func:`opf`, :func:`scopf`, :func:`screen`, :func:`power_flow` and
    :func:`formulate`. A keyword overrides its field. A problem reads only the fields that it has
    keywords for, so one record can serve them all.

    Attributes:
        power_flow, outages, restarts, search, cut_pool, set_aside, proof: The thresholds. They have
            no keywords.
    """

    objective: str = "cost"
    penalty: float | None = None
    unsecurable: str = PENALISE
    corrective: Any = None
    redispatch_price: Any = None
    limits: str = "all"
    overload_tolerance: float = 0.0
    q_limits: bool = True
    single_slack: bool = False
    agc: bool = False

    form: Any = "ac"
    recovery: str | None = None
    recovery_weight: float | None = None
    method: Any = "benders"
    master: Any = "auto"
    cuts: Any = "auto"
    compress: bool = True
    filter: Any = "auto"
    ranking: str = "utilisation"
    top_fraction: float = 0.2
    engine: str = "auto"
    subproblem: bool | None = None

    bound: Any = "auto"
    target_gap: float | None = None
    delta_range: Any = None
    max_clique: int | None = None
    dense: bool = False
    solver: str | None = None
    time_limit: float | None = None
    seed: int = 0

    power_flow: PowerFlowSettings = PowerFlowSettings()
    outages: OutageSettings = OutageSettings()
    restarts: RestartSettings = RestartSettings()
    search: SearchSettings = SearchSettings()
    cut_pool: CutSettings = CutSettings()
    set_aside: SetAsideSettings = SetAsideSettings()
    proof: ProofSettings = ProofSettings()

    def __post_init__(self) -> None:
        normalised = {
            "bound": "none" if self.bound is None or self.bound in (False, "") else self.bound,
            "recovery": self.recovery or "none",
            "corrective": corrective_limits(self.corrective),
            "redispatch_price": _prices(self.redispatch_price),
            "delta_range": _delta_range(self.delta_range),
        }
        for name, value in normalised.items():
            object.__setattr__(self, name, value)
        self._require_choices()
        self._require_numbers()
        for own in fields(self):
            kind = type(own.default)
            if issubclass(kind, Tuning) and not isinstance(getattr(self, own.name), kind):
                raise InputError(f"Settings.{own.name} must be a relax.{kind.__name__}.")

    def __repr__(self) -> str:
        return changes_from_default(self)

    @property
    def target_work(self) -> float:
        """The most work towards a target gap, in nominal seconds. A time limit takes its place."""
        return self.proof.seconds if self.time_limit is None else np.inf

    def replace(self, **changes: Any) -> Settings:
        """Return the record with some fields changed."""
        return replace(self, **changes)

    def _require_choices(self) -> None:
        require_choice("objective", self.objective, tuple(OBJECTIVES))
        require_choice("unsecurable", self.unsecurable, (PENALISE, SET_ASIDE))
        require_choice("limits", self.limits, LIMITS)
        require_choice("recovery", str(self.recovery), RECOVERIES)
        require_choice("ranking", self.ranking, RANKINGS)
        require_choice("engine", self.engine, ENGINES)

    def _require_numbers(self) -> None:
        positive = {
            "The penalty": self.penalty,
            "The recovery weight": self.recovery_weight,
            "The target gap": self.target_gap,
            "The time limit": self.time_limit,
        }
        for name, value in positive.items():
            if value is not None:
                require_positive(name, value)
        if not 0 < self.top_fraction <= 1:
            raise InputError(
                f"The top fraction must be above 0 and at most 1, not {self.top_fraction}."
            )
        if not isinstance(self.seed, int) or self.seed < 0:
            raise InputError(f"The seed must be a whole number of 0 or more, not {self.seed}.")
        cap = self.max_clique
        if cap is not None and (not isinstance(cap, int) or cap < 3):
            raise InputError(f"max_clique must be a whole number of at least 3, not {cap}.")
        if cap is not None and self.dense:
            raise InputError("The dense form has no cliques to cap. Leave out max_clique or dense.")


def changes_from_default(record: Any) -> str:
    """Return the call that makes a record, with only the fields that are not as by default."""
    usual = type(record)()
    shown = {own.name: repr(getattr(record, own.name)) for own in fields(record)}
    changed = [f"{k}={text}" for k, text in shown.items() if text != repr(getattr(usual, k))]
    return f"{type(record).__name__}({', '.join(changed)})"


def takes_settings(
    kind: type[Any],
) -> Callable[[Callable[_Arguments, _Answer]], Callable[_Arguments, _Answer]]:
    """Give a problem one record of this kind as ``settings``, with the caller's keywords in it.

    The fields that the problem has no keyword for are put back to their defaults.
    """

    def decorate(problem: Callable[_Arguments, _Answer]) -> Callable[_Arguments, _Answer]:
        signature = inspect.signature(problem)
        options = keywords_of(problem, kind)
        thresholds = [own.name for own in fields(kind) if is_dataclass(own.default)]

        @wraps(problem)
        def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Answer:
            given = signature.bind(*args, **kwargs).arguments
            record = given.get("settings", kind())
            if not isinstance(record, kind):
                package = kind.__module__.partition(".")[0]
                raise InputError(f"settings must be a {package}.Settings, not {record!r}.")
            changes = {name: given[name] for name in options if name in given}
            if given.get("strategy") is not None:
                if "settings" in given:
                    raise InputError("A strategy has its own settings. Change them by keywords.")
                record = settings_of(given["strategy"], kind, changes)
            kept = {name: getattr(record, name) for name in (*options, *thresholds)}
            kwargs["settings"] = kind(**kept | changes)
            return problem(*args, **kwargs)

        # The arguments are described below it, and their types would bury the signature in help().
        bare = [own.replace(annotation=own.empty) for own in signature.parameters.values()]
        call.__signature__ = signature.replace(parameters=bare)  # type: ignore[attr-defined]
        return call

    return decorate


def keywords_of(problem: Callable[..., Any], kind: type[Any] = Settings) -> tuple[str, ...]:
    """Return the fields of a record that a problem has keywords for."""
    parameters = inspect.signature(problem).parameters
    return tuple(own.name for own in fields(kind) if own.name in parameters)


def recorded(settings: Any, names: Iterable[str] | None = None) -> dict[str, Any]:
    """Return some fields of a record, by default all, in a form that JSON can hold."""
    wanted = [own.name for own in fields(settings)] if names is None else names
    return {name: _plain(getattr(settings, name)) for name in wanted}


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, Tuning | Settings):
        return recorded(value)
    if is_dataclass(value) and type(value).__module__.startswith("relax."):
        return {"name": part_name(value), **recorded(value)}
    return part_name(value)


def _prices(given: Any) -> Any:
    if given is None:
        return None
    name = "The redispatch price"
    if isinstance(given, tuple | list):
        return [_numbers(own, name) for own in given]
    return _numbers(given, name)


def _delta_range(given: Any) -> Any:
    if given is None:
        return None
    ends = _numbers(given, "delta_range")
    if np.shape(ends) != (2,) or not -np.inf < ends[0] <= 0 <= ends[1] < np.inf:
        raise InputError(f"delta_range is two figures in MW, on either side of 0, not {ends}.")
    return ends


def _numbers(given: Any, name: str) -> Any:
    try:
        return np.asarray(given, float).tolist()
    except (TypeError, ValueError):
        raise InputError(f"{name} must be made of numbers, not {given!r}.") from None
