import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Seeded and untimed, so that a result does not depend on luck or on the machine's load.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)  # before pytest-xdist reads the groups
def pytest_collection_modifyitems(items):
    """In parallel, keep each file in one worker, so that its fixtures are built once.

    All GUI tests share a worker: two windows on one display would take each other's focus.
    """
    gui = Path(__file__).parent / "gui"
    for item in items:
        group = "gui" if gui in item.path.parents else item.nodeid.partition("::")[0]
        item.add_marker(pytest.mark.xdist_group(group))


def pytest_collection_finish():
    """Spare the garbage collector the objects of all the modules that were just imported."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def real_data():
    """The folder of real scans and sample files. Tests that need it skip without it."""
    folder = os.environ.get("MORPHFLOW_TEST_DATA")
    if not folder:
        pytest.skip("MORPHFLOW_TEST_DATA is not set")
    if not Path(folder).is_dir():
        pytest.fail(f"MORPHFLOW_TEST_DATA is {folder}, which is no folder")
    return Path(folder)
