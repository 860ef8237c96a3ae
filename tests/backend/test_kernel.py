"""Compiling once, the cache on disk, running out of memory, and lowering for a GPU."""

import threading
from collections import OrderedDict

import jax
import numpy as np
import pytest
from classifying import names, study_of, values_of
from examples import EXAMPLES

from sweep._backend import executables, kernel
from sweep._backend.kernel import Kernel, Program
from sweep._backend.lanewise import compiling_for
from sweep._numerics.sizes import gpu_sizes
from sweep._orbits import compiled
from sweep._orbits.findings import Cancelled

MATRIX = np.arange(1600.0).reshape(40, 40)


@pytest.fixture
def traces(tmp_path, monkeypatch):
    monkeypatch.setenv("SWEEP_CACHE", str(tmp_path))
    return []


def as_in_a_new_process(traces, monkeypatch, digest="one"):
    monkeypatch.setattr(kernel, "_loaded", OrderedDict())
    return Kernel("test", digest, lambda x: traces.append(1) or MATRIX @ x, capacity=16, tile=4)


def test_any_length_is_traced_once(traces, monkeypatch):
    multiply = as_in_a_new_process(traces, monkeypatch)
    for length in (0, 1, 5, 16, 37):
        columns = np.random.default_rng(length).random((40, length))
        np.testing.assert_allclose(multiply(columns), MATRIX @ columns)
    assert len(traces) == 1


def test_the_cache_serves_only_the_same_whole_program(traces, monkeypatch, tmp_path):
    def run(digest="one"):
        result = as_in_a_new_process(traces, monkeypatch, digest)(np.eye(40))
        np.testing.assert_array_equal(result, MATRIX)
        return len(traces)

    assert (run(), run(), run("another")) == (1, 1, 2)
    for file in tmp_path.iterdir():
        file.write_bytes(file.read_bytes()[:-100])
    assert (run(), run()) == (3, 3)


def test_a_program_takes_one_shape_after_another(traces):
    double = Program("test", "one", lambda x: traces.append(1) or 2 * x)
    for x in (np.ones(3), np.ones(4), np.ones(3, np.float32), np.ones(3)):
        np.testing.assert_array_equal(double(x), 2 * x, strict=True)
    assert len(traces) == 3


def test_a_full_cache_drops_its_own_oldest_files_and_no_others(traces, monkeypatch, tmp_path):
    monkeypatch.setattr(executables, "_MOST_BYTES", 2**20)
    for name in ("old.kernel", "old.sobol", "old.claims", "notes.txt"):
        (tmp_path / name).write_bytes(bytes(2**20))
    as_in_a_new_process(traces, monkeypatch)(np.eye(40))
    assert sorted(file.suffix for file in tmp_path.iterdir()) == [".kernel", ".txt"]
    assert not (tmp_path / "old.kernel").exists()


def test_the_programs_loaded_ahead_are_those_that_a_run_uses(monkeypatch):
    study = study_of("information")
    study.engine().classify(values := values_of(study, beta=1.0), study.shares)
    monkeypatch.setattr(kernel, "_loaded", OrderedDict())
    study.load_ahead(kernel.default_device())
    monkeypatch.setattr(executables, "read", lambda file: pytest.fail("A program was left to load."))
    assert names(study.engine().classify(values, study.shares).regime) == ["endemic"]


def test_an_option_that_xla_has_dropped_is_left_out(traces, monkeypatch):
    monkeypatch.setitem(kernel._CPU_OPTIONS, "xla_of_an_older_version", True)
    np.testing.assert_array_equal(as_in_a_new_process(traces, monkeypatch)(np.eye(40)), MATRIX)


def test_a_cache_that_cannot_be_written_is_no_error(traces, monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv("SWEEP_CACHE", str(tmp_path / "file" / "cache"))
    np.testing.assert_array_equal(as_in_a_new_process(traces, monkeypatch)(np.eye(40)), MATRIX)


def test_out_of_memory_halves_the_block(monkeypatch):
    study = study_of("information")
    values, engine = values_of(study, beta=np.linspace(0.1, 3, 20)), study.engine()
    expected, widest, call = engine.r0(values), engine.model.sizes.points, Program.launch

    def cramped(program, *arguments):
        if engine.model.sizes.points == widest:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return call(program, *arguments)

    monkeypatch.setattr(Program, "launch", cramped)
    np.testing.assert_array_equal(engine.r0(values), expected)
    assert engine.model.sizes.points == widest // 2


def test_cancelling_stops_the_engine():
    study, cancel = study_of("information"), threading.Event()
    cancel.set()
    with pytest.raises(Cancelled):
        study.engine(cancel=cancel).classify(values_of(study, beta=1.0), study.shares)


def test_every_kernel_lowers_for_cuda_with_no_call_to_the_host(monkeypatch):
    used, call = {}, Program.launch

    def noted(program, *arguments):
        used[program] = arguments
        return call(program, *arguments)

    monkeypatch.setattr(Program, "launch", noted)
    cycle = next(example for example in EXAMPLES if example.name == "T2")
    study = study_of(cycle.model)
    study.engine().classify(values_of(study, **cycle.parameters), study.shares)
    assert {"equilibria", "stability", "first", "careful", "match", "tally"} <= {
        program._name.split("/")[0] for program in used
    }
    for program, arguments in used.items():
        text = program.lower(*arguments, platform="cuda").as_text()
        # Callbacks, eigensolvers and cuSOLVER are all custom calls.
        assert not any(word in text for word in ("custom_call", "callback", "infeed"))


def test_the_gpus_form_of_the_kernels_gives_the_same_labels(monkeypatch):
    study = study_of("white_comiskey")
    values = values_of(
        study, beta1=np.linspace(0.03, 0.98, 20), beta3=2.5, p=0.4, mu=0.05, delta1=0.05, delta2=0.05
    )
    expected = study.engine().classify(values, study.shares)
    monkeypatch.setattr(compiled, "sizes_for", lambda device, states, halvings: gpu_sizes(2**21, states))
    monkeypatch.setattr(kernel, "compiling_for", lambda platform: compiling_for("cuda"))
    found = study.engine().classify(values, study.shares)
    assert set(names(found.regime)) == {"dfe", "bistable", "endemic"}
    np.testing.assert_array_equal(found.outcome, expected.outcome)
    np.testing.assert_allclose(found.final_prevalence, expected.final_prevalence, atol=1e-12)
