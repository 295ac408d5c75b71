import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import relax
from relax.run import workers

# A fault that the guard finds in a proof is raised, in every process that the tests start.
os.environ["RELAX_STRICT_GUARD"] = "1"

# Worker processes are slow to start, and the tests share the cores already. Those that are about
# processes ask for them.
workers._START_SECONDS = float("inf")

# cvxpy makes so many small objects that the usual threshold spends much of a test on collecting.
gc.set_threshold(100_000)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark every case of an exhaustive test as slow, but for its first."""
    seen = set()
    for item in items:
        if item.get_closest_marker("exhaustive") and item.function in seen:
            item.add_marker("slow")
        seen.add(getattr(item, "function", None))


@pytest.fixture
def data():
    folder = os.environ.get("RELAX_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("RELAX_TEST_DATA does not name the folder of public test data")
    return Path(folder)


@pytest.fixture(scope="session")
def demo():
    return relax.load("demo")


@pytest.fixture(scope="session")
def demo_opf(demo):
    return relax.opf(demo)


@pytest.fixture(scope="session")
def demo_scopf(demo):
    return relax.scopf(demo)
