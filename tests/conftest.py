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


@pytest.fixture(scope="session")
def real_data():
    """The folder of real scans and sample files. Tests that need it skip without it."""
    folder = os.environ.get("MORPHFLOW_TEST_DATA")
    if not folder:
        pytest.skip("MORPHFLOW_TEST_DATA is not set")
    if not Path(folder).is_dir():
        pytest.fail(f"MORPHFLOW_TEST_DATA is {folder}, which is no folder")
    return Path(folder)
