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

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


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
