"""A run shares its process with its owner's threads, settings and other models."""

import gc
import json
import threading
import warnings
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from toy_job import snapshot

import sweep
from sweep._backend import programs
from sweep._readers.quiet import quietly
from sweep._results import export


def intervention(day=10, contacts=0.5, until=1e9, points=4, **store):
    def rhs(t, y, p):
        new = p.beta * jnp.where((t >= day) & (t < until), contacts, 1) * y.S * y.I
        return {"S": -new, "I": new - 0.1 * y.I, "R": 0.1 * y.I}

    return sweep.Experiment(
        sweep.Model(rhs, ("S", "I", "R"), ("I",), {"beta": 0.5}, jumps=lambda p: [day, until]),
        grid={"beta": np.linspace(0.5, 0.6, points)},
        starts=[{"S": 0.999, "I": 0.001, "R": 0}],
        outputs={"until": 200, "peak": {"max": "I"}},
        store=store,
    )


@pytest.mark.parametrize(
    ("edit", "has_sums"),
    [({"day": 10.001}, True), ({"contacts": 0.5001}, True), ({"day": 5}, False), ({"contacts": 0.2}, False)],
)
def test_an_edited_intervention_is_refused_under_another_jax(tmp_path, monkeypatch, edit, has_sums):
    sweep.run(intervention(), store := tmp_path / "map.zarr", shard=(0, 2))
    if not has_sums:
        root = json.loads((store / "zarr.json").read_text())
        del root["attributes"]["fingerprint_sums"]
        (store / "zarr.json").write_text(json.dumps(root))
    before = snapshot(store)
    monkeypatch.setattr("sweep._analyses.fingerprint.jax_version", lambda: "jax 99")
    with pytest.raises(sweep.InputError, match="different model equations"):
        sweep.run(intervention(**edit), store)
    assert snapshot(store) == before
    xr.testing.assert_equal(sweep.run(intervention(), store), sweep.run(intervention()))


def test_shards_or_a_setting_split_a_small_job(tmp_path):
    whole = sweep.run(intervention(points=7))
    for shard in range(3):
        done = sweep.run(intervention(points=7), tmp_path / "a.zarr", shard=(shard, 3)).peak.notnull()
        assert done.any() and done.all() == (shard == 2)
    ds = sweep.run(intervention(points=7, chunk=2), tmp_path / "b.zarr")
    assert ds.peak.encoding["chunks"] == (2, 1)
    xr.testing.assert_equal(ds, whole)
    # A store keeps its own chunks.
    assert sweep.run(intervention(points=7, chunk=5), tmp_path / "b.zarr").peak.encoding["chunks"] == (2, 1)


@pytest.mark.parametrize("chunk", [0, 1.5, "few", 1])
def test_an_impossible_chunk_is_refused(chunk):
    with pytest.raises(sweep.InputError, match=r"\[store\] chunk"):
        intervention(points=100_001, chunk=chunk)


def test_the_owners_checking_flags_do_not_reach_a_run():
    def rhs(t, y, p):
        return {
            "I": p.beta * (1 - y.I) * (jnp.ones((2, 2)) * y.I).sum(1) * jnp.arange(1, 3) / jnp.arange(1, 3)
            - y.I
        }

    model = sweep.Model(rhs, {"I": 2}, ("I",), {"beta": 1}, domain=sweep.Box(I=(0, 1)))
    flags = {
        "jax_numpy_rank_promotion": "raise",
        "jax_numpy_dtype_promotion": "strict",
        "jax_debug_nans": True,
    }
    before = {flag: jax.config.values[flag] for flag in flags}
    try:
        for flag, value in flags.items():
            jax.config.update(flag, value)
        found = sweep.equilibria(model, {"beta": [0.25, 1]}, device="cpu")
    finally:
        for flag, value in before.items():
            jax.config.update(flag, value)
    np.testing.assert_allclose(found.equilibrium_prevalence.max("equilibrium"), [0, 1])


@pytest.mark.parametrize("backend", ["llvm", "gpu"])
def test_a_large_jnp_constant_comes_back_from_the_cache(tmp_path, monkeypatch, backend):
    monkeypatch.setenv("SWEEP_BACKEND", backend)
    monkeypatch.setenv("SWEEP_CACHE", str(tmp_path))
    with jax.enable_x64(True):
        weights = jnp.ones((16, 16)) / 256
    model = sweep.Model(lambda t, y, p: [-jnp.sum(weights * y.I)], ["I"], ["I"], domain=sweep.Box(I=(0, 1)))
    for _ in range(2):
        programs._slots.clear()
        assert sweep.simulate(model, [1], start={"I": 1}).I.item() == pytest.approx(np.exp(-1), 1e-5)


def test_simulate_and_equilibria_never_take_a_device_with_no_float64(monkeypatch):
    real = jax.local_devices
    monkeypatch.setattr(
        jax, "local_devices", lambda backend=None: real(backend=backend) if backend else ["METAL"]
    )
    found = sweep.equilibria("white_comiskey", {"beta1": 0.4})
    start = dict(zip(found.state.values, found.equilibrium_state.values[2], strict=True))
    np.testing.assert_allclose(
        sweep.simulate("white_comiskey", [1], {"beta1": 0.4}, start).to_dataarray().squeeze(),
        list(start.values()),
        1e-5,
    )
    for call in (sweep.equilibria, lambda *given, device: sweep.simulate(*given, [1], device=device)):
        with pytest.raises(sweep.InputError, match="Unknown device 'tpu'"):
            call("white_comiskey", device="tpu")


def test_quiet_threads_silence_no_other_and_leave_the_filters_as_they_were():
    before, inside, leave = list(warnings.filters), threading.Event(), threading.Event()

    def other():
        with quietly():
            inside.set()
            leave.wait()

    (thread := threading.Thread(target=other)).start()
    try:
        inside.wait()
        with pytest.raises(UserWarning):
            warnings.warn("heard", stacklevel=1)
        with quietly():
            leave.set()
            thread.join()
            warnings.warn("not heard", stacklevel=1)
    finally:
        leave.set()
    assert warnings.filters == before


def test_netcdf_files_are_written_one_at_a_time(tmp_path, monkeypatch):
    locked, write = [], xr.Dataset.to_netcdf

    def noting(*given, **options):
        locked.append(export._netcdf_lock.locked())
        return write(*given, **options)

    monkeypatch.setattr(xr.Dataset, "to_netcdf", noting)
    export.write_netcdf(xr.Dataset({"r0": ("point", [2.0])}), tmp_path / "a.nc")
    assert locked == [True] and xr.load_dataset(tmp_path / "a.nc").r0 == 2


def test_a_finished_model_is_let_go():
    def run(rate):
        model = sweep.Model(lambda t, y, p: [-rate * y.I], ["I"], ["I"], domain=sweep.Box(I=(0, 1)))
        sweep.run(
            sweep.Experiment(model, outputs={"until": 1, "end": {"final": "I"}}, store={"drop": ["regime"]})
        )
        return weakref.ref(model.rhs)

    first, _ = run(1.25), run(1.5)
    gc.collect()
    assert first() is None
