"""Settings for the whole suite."""

import os
import shutil
import tempfile

from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


def pytest_configure(config):
    # Set before xdist starts its workers, so that they and their subprocesses share compiled kernels.
    if not os.environ.get("SWEEP_CACHE"):
        folder = os.environ["SWEEP_CACHE"] = tempfile.mkdtemp(prefix="sweep-cache-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
