"""Settings for the whole suite."""

import os
import shutil
import tempfile

import pytest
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


# Each test here brings a model of its own for a few points, so compiling is nearly all of its time.
SMALL_RUNS = (
    "regimes/test_awkward",
    "regimes/test_generated",
    "regimes/test_outside",
    "regimes/test_user",
    "system/",
)


@pytest.fixture(autouse=True)
def unoptimised_small_runs(request, monkeypatch):
    """The built-in models keep the product's options, since other tests share their kernels."""
    if not request.node.nodeid.removeprefix("tests/").startswith(SMALL_RUNS):
        return
    from sweep._backend.kernel import _OLDER_EMITTERS, Program
    from sweep._orbits.compiled import CompiledModel
    from sweep._readers.loading import builtin_names

    own, create, usual = set(), CompiledModel.__init__, Program._options

    def noted(model, equations, *arguments):
        if equations.model.name not in builtin_names():
            own.add(equations.digest)
        create(model, equations, *arguments)

    def options(program, text):
        quick = {"xla_backend_optimization_level": 0, **_OLDER_EMITTERS} if program._digest in own else {}
        return usual(program, text) | quick

    monkeypatch.setattr(CompiledModel, "__init__", noted)
    monkeypatch.setattr(Program, "_options", options)
