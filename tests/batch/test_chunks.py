import math
from threading import Event

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from toy_job import FakeGpu, Toy, assert_right

from sweep import InputError
from sweep._batch import devices, workers
from sweep._batch.chunks import MOST_BYTES, MOST_PAIRS, Chunks, as_shard, cut
from sweep._batch.pieces import compute_chunks
from sweep._batch.store import Memory


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.integers(1, 30), min_size=1, max_size=4), st.integers(1, 3000))
def test_every_point_is_in_exactly_one_chunk(sizes, starts):
    chunks, visits = cut(tuple(sizes), starts, 100), np.zeros(sizes, int)
    for index in range(len(chunks)):
        visits[chunks.region(index)] += 1
        assert chunks.points(index) > 0
    assert (visits == 1).all()


@pytest.mark.parametrize(
    "sizes", [(7906, 7906), (62_500_000,), (397, 397, 397), (3, 5, 4_200_000), (3,) * 16]
)
def test_a_billion_pairs_make_only_thousands_of_files(sizes):
    assert 100 < len(cut(sizes, 16, 200)) * 12 < 15_000


@pytest.mark.parametrize(
    ("sizes", "starts", "size"), [((80_000, 80_000), 16, 200), ((4000, 4000), 16, 70_000)]
)
def test_chunks_stay_small_however_large_the_sweep(sizes, starts, size):
    points = math.prod(cut(sizes, starts, size).block)
    assert points * starts <= MOST_PAIRS and points * size <= MOST_BYTES


def test_shards_are_read_in_both_forms():
    assert as_shard("2/5") == as_shard((2, 5)) == (2, 5)


@pytest.mark.parametrize("shard", ["3/3", "-1/3", "1", "0/0", "a/b", "/4", (1, 2, 3), 0.5])
def test_an_impossible_shard_is_refused(shard):
    with pytest.raises(InputError, match="shard"):
        as_shard(shard)


def test_a_large_chunk_is_computed_in_bounded_pieces():
    job, cancel = Toy(), Event()
    whole = Chunks((23, 19), (23, 19))
    (arrays,) = compute_chunks(job, job.prepare(None, cancel), whole, [0], 50 * job.pairs_per_point, cancel)
    x, y = (axis.ravel() for axis in np.mgrid[1:24, 1:20])
    assert max(job.seen) <= 50
    np.testing.assert_array_equal(arrays["line"], 2 * x + y)
    np.testing.assert_array_equal(arrays["powers"][:, :, 2], [x**2, y**2])


def test_a_gpu_takes_as_many_chunks_at_once_as_its_free_memory_allows():
    largest = []
    for free in (2**26, 2**28):
        sink = Memory(Toy(), "gpu")
        list(workers.Crew(sink.job, [FakeGpu(free=free)]).run(sink, range(len(sink.chunks))))
        sink.conclude()
        assert_right(sink.dataset())
        assert sink.status().devices == ["gpu (imaginary)"]
        largest.append(max(sink.job.seen))
    assert math.prod(sink.chunks.block) < largest[0] < largest[1]


def test_workers_keep_within_the_granted_cores(monkeypatch):
    monkeypatch.setattr(devices.os, "sched_getaffinity", lambda _: {5}, raising=False)
    assert len(devices.worker_devices("cpu")) == 1
    monkeypatch.setattr(devices.os, "sched_getaffinity", lambda _: set(range(64)))
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert len(devices.worker_devices("cpu")) == 1


def test_a_batch_on_a_gpu_is_bounded_in_time(monkeypatch):
    monkeypatch.setattr(workers, "_SECONDS_AT_ONCE", 0)
    sink = Memory(Toy(), "gpu")
    list(workers.Crew(sink.job, [FakeGpu(free=2**33)]).run(sink, range(len(sink.chunks))))
    assert max(sink.job.seen) == math.prod(sink.chunks.block)
