"""A user's function that sees each round, and may stop the run."""

from collections.abc import Callable
from typing import Any

import numpy as np

from relax.errors import InputError
from relax.run.clock import Clock


class Callback:
    """Ends a run as Ctrl-C would once the function returns True, and then calls it no more."""

    def __init__(
        self, function: Callable[[Any], Any] | None, clock: Clock, notes: list[str]
    ) -> None:
        if function is not None and not callable(function):
            raise InputError(f"callback must be a function of one round, not {function!r}.")
        self._function = function
        self._clock = clock
        self._notes = notes
        self.has_stopped = False

    def __call__(self, played: Any, number: int) -> None:
        """Show it a round."""
        if self._function is None or self.has_stopped:
            return
        answer = self._function(played)
        if isinstance(answer, bool | np.bool_) and answer:
            self.has_stopped = True
            self._clock.interrupt()
            self._notes.append(f"The callback stopped the run after round {number}.")
