"""Compare two runs that should be the same."""

import pandas as pd


def assert_same_run(first, second):
    """Require the same answer and the same rounds, to the last bit, but for their seconds."""
    for name in ("status", "stop_reason", "objective", "lower_bound"):
        assert getattr(first, name) == getattr(second, name), name
    rounds = [result.iterations.drop(columns="seconds") for result in (first, second)]
    pd.testing.assert_frame_equal(*rounds, check_exact=True)
