"""Checks of the options that several problems take."""

import os

from relax.errors import InputError

RELAXATIONS, LINEAR = ("soc", "sdp"), ("dc", "lac")
BOUNDS = ("soc", "sdp", "none")
#: The time limit, in seconds, of a run that has a target gap and no limit of its own.
TIGHTENING_SECONDS = 300.0


def require_seed(seed: int) -> int:
    """Return a seed that a random generator accepts."""
    if not isinstance(seed, int) or seed < 0:
        raise InputError(f"The seed must be a whole number of 0 or more, not {seed}.")
    return seed


def require_clique_options(max_clique: int | None, dense: bool) -> None:
    """Refuse a cap on clique size that cannot be met, or that has no meaning."""
    if max_clique is not None and (not isinstance(max_clique, int) or max_clique < 3):
        raise InputError(f"max_clique must be a whole number of at least 3, not {max_clique}.")
    if max_clique is not None and dense:
        raise InputError("The dense form has no cliques to cap. Leave out max_clique or dense.")


def worker_count(workers: int | None) -> int:
    """Return the number of workers asked for, or else the number of cores that may be used."""
    if workers is None:
        return (
            len(os.sched_getaffinity(0))
            if hasattr(os, "sched_getaffinity")
            else os.cpu_count() or 1
        )
    if not isinstance(workers, int) or workers < 1:
        raise InputError(f"workers must be a whole number of at least 1, not {workers}.")
    return workers
