"""Time sweep beside its peers, and print Markdown tables. It needs Linux and the `bench` extra.

sweep is timed as a whole process on every core or GPU: cold with an empty cache of compiled kernels, then
warm. A peer is timed on one core over a subsample, without its start-up, and credited with every core (the
plain recipe, on a GPU node, with every GPU). All are judged on the same random pairs: see reference.py.
"""

import argparse
import json
import re
import sys
import tempfile
from functools import partial
from importlib.metadata import version
from pathlib import Path

import numpy as np
import zarr
from checks import CHECKS
from parts import FULL, QUICK, Size, run_sweep, table
from problem import PEAK_TOLERANCE, STATE_TOLERANCE, TIME_TOLERANCE, Problem
from processes import CORES, Measured, fastest, python
from workloads import HERE, Workload, workloads

PEERS = {"plain recipe": "peer_recipe", "Numba": "peer_numba", "heyoka": "peer_heyoka", "SciPy": "peer_scipy"}
LIBRARIES = ("jax", "diffrax", "numba", "heyoka", "scipy")
COLUMNS = ("", "setting", "pairs/s", "sweep's lead", "cold s", "warm s", "peak MB", "right", "undecided")


def time_product(folder: Path, problem: Problem) -> tuple[Measured, Measured, tuple[float, float]]:
    """The cold run, the warm run, and the shares right and undecided."""
    if problem.horizon and problem.peaked is None:
        simulate = partial(
            python, HERE / "product_simulate.py", folder, problem.horizon, cache=folder / "cache"
        )
        cold, warm = simulate(), fastest(simulate)
        return cold, warm, problem.judge_states(np.load(folder / "final.npy", mmap_mode="r")[problem.places])
    cold, warm = run_sweep(folder), fastest(partial(run_sweep, folder))
    if problem.peaked is not None:
        arrays = (
            zarr.open_array(folder / "store.zarr" / name, mode="r") for name in ("peak", "peak_day", "attack")
        )
        return (
            cold,
            warm,
            problem.judge_states(np.column_stack([np.ravel(x[...])[problem.places] for x in arrays])),
        )
    outcome = zarr.open_array(folder / "store.zarr" / "outcome", mode="r")
    meanings = np.array(str(outcome.attrs["flag_meanings"]).split())[np.ravel(outcome[...])[problem.places]]
    persists = np.select([meanings == "dfe", np.isin(meanings, ("endemic", "oscillating"))], [0, 1], np.nan)
    return cold, warm, problem.judge_labels(persists)


def compare(workload: Workload, folder: Path, size: Size) -> str:
    (folder / "experiment.toml").write_text(workload.experiment)
    # The slowest peers manage under a hundred stiff pairs a second.
    judged = size.judged_pairs // (4 if workload.stiff else 1)
    python(HERE / "prepare.py", folder, workload.horizon, workload.stiff, judged, workload.peaked)
    problem = Problem.load(folder)
    cold, warm, shares = time_product(folder, problem)

    def row(cold_seconds: float, seconds: float, megabytes: float, *shares: float) -> list[str]:
        speed = [f"{problem.pairs / seconds:,.0f}", f"{seconds / warm.seconds:,.2f}x"]
        cost = [f"{cold_seconds:,.1f}", f"{seconds:,.1f}", f"{megabytes:,.0f}"]
        return [*speed, *cost, *(f"{share:.2%}" for share in shares)]

    peak = max(cold.megabytes, warm.megabytes)
    rows = [["**sweep**", "defaults", *row(cold.seconds, warm.seconds, peak, *shares)]]
    for name, module in PEERS.items():
        process = python(HERE / "peer.py", module, folder, size.seconds_per_peer, cores=CORES[:1])
        for peer in json.loads(process.output.splitlines()[-1]):
            seconds = problem.pairs / (peer["rate"] * (peer["gpus"] or len(CORES)))
            costs = (seconds + peer["start_up"], seconds, process.megabytes)
            rows.append([name, peer["setting"], *row(*costs, peer["right"], peer["undecided"])])
    known = np.isfinite(problem.reference).reshape(len(problem.places), -1).all(axis=1).sum()
    right = f"ends within {STATE_TOLERANCE:g} of it" if problem.horizon else "dies out or persists as it does"
    if problem.peaked is not None:
        right += f", and has its peak to {PEAK_TOLERANCE:g} of itself and {TIME_TOLERANCE:g} days"
    return table(f"{workload.title}: {problem.pairs:,} pairs", COLUMNS, rows) + (
        f"\nThe reference settled {known:,} of {len(problem.places):,} random pairs. A right answer {right}. "
        "The peers' times are projected, and their memory is for the subsample.\n"
    )


def machine() -> str:
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    devices = python("-c", "import jax; print(*(device.device_kind for device in jax.devices()), sep=', ')")
    libraries = ", ".join(f"{name} {version(name)}" for name in LIBRARIES)
    return (
        f"{len(CORES)} cores of {processor[1] if processor else 'an unnamed processor'}; "
        f"JAX devices: {devices.output.strip()}; Python {sys.version.split()[0]}, {libraries}.\n"
    )


def main() -> None:
    known = [*workloads(), *CHECKS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(known)}; all by default")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, only to check that it runs")
    arguments = parser.parse_args()
    if unknown := [part for part in arguments.parts if part not in known]:
        parser.error(f"unknown part {unknown[0]!r}; choose from {', '.join(known)}")
    size = QUICK if arguments.quick else FULL
    print(machine(), flush=True)
    for part in arguments.parts or known:
        with tempfile.TemporaryDirectory() as scratch:
            if part in CHECKS:
                print(CHECKS[part](Path(scratch), size), flush=True)
            else:
                print(compare(workloads(size.shrink)[part], Path(scratch), size), flush=True)


if __name__ == "__main__":
    main()
