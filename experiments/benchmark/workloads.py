"""The benchmark's workloads, each as the text of an experiment file."""

from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).resolve().parent
PRISON_PARAMETERS = ("mu", "beta1", "beta2", "beta3", "p1", "p2", "p3", "p4", "p5", "p6")


@dataclass(frozen=True)
class Workload:
    title: str
    experiment: str
    # Where the trajectories end. With 0, each runs until its outcome is known.
    horizon: float = 0.0
    stiff: bool = False
    # The state whose peak is asked for, with its time and the last state's final value.
    peaked: int | None = None


def plane(side: int) -> str:
    return (HERE.parent / "benchmark_plane.toml").read_text().replace("points = 512", f"points = {side}")


def _sample(count: int) -> str:
    ranges = [f'{name} = {{ from = 1e-3, to = 10, scale = "log" }}' for name in PRISON_PARAMETERS]
    return "\n".join(
        ['model = "prison_counselling"', "[sample]", f"count = {count}", "[sample.over]", *ranges]
    )


def _stiff(side: int) -> str:
    return f"""model = "{(HERE / "host_vector.py").as_posix()}"
[grid]
to_host = {{ from = 0.02, to = 2, points = {side}, scale = "log" }}
recovery = {{ from = 0.05, to = 0.5, points = {side} }}
"""


def _outbreak(side: int) -> str:
    return f"""model = "{(HERE / "seir.py").as_posix()}"
[grid]
beta = {{ from = 0.15, to = 1, points = {side} }}
gamma = {{ from = 0.07, to = 0.33, points = {side} }}
[starts]
values = [{{ S = 0.99998, E = 1e-5, I = 1e-5, R = 0 }}]
[outputs]
until = 365
peak = {{ max = "I" }}
peak_day = {{ time_of_max = "I" }}
attack = {{ final = "R" }}
"""


def _cycles(side: int) -> str:
    return f"""model = "heroin_education"
parameters = {{ mu = 0.02, epsilon = 0.2, theta = 0.02, delta2 = 1, nu = 0.4 }}
[grid]
beta = {{ from = 0.5, to = 1.5, points = {side} }}
delta1 = {{ from = 5, to = 50, points = {side} }}
[starts]
count = 8
"""


def age_groups(side: int) -> str:
    return f"""model = "{(HERE / "age_groups.py").as_posix()}"
[grid]
beta = {{ from = 0.01, to = 0.2, points = {side} }}
gamma = {{ from = 0.1, to = 0.5, points = {side} }}
"""


def _ten(betas: int, phis: int) -> str:
    return f"""model = "{(HERE / "ten_states.py").as_posix()}"
[grid]
beta = {{ from = 0.1, to = 1.5, points = {betas} }}
phi = {{ from = 1e-4, to = 2e-2, points = {phis}, scale = "log" }}
"""


def workloads(shrink: int = 1) -> dict[str, Workload]:
    """`shrink` divides each side."""
    return {
        "plane": Workload("The information_treatment plane", plane(512 // shrink)),
        "sample": Workload("prison_counselling, log-uniform on [1e-3, 10]", _sample(2**15 // shrink**2)),
        "stiff": Workload("A host-vector model with rates 1e5 apart", _stiff(128 // shrink), stiff=True),
        "cycles": Workload("A heroin_education plane with a band of cycles", _cycles(120 // shrink)),
        "ten": Workload("Ten compartments in head counts", _ten(512 // shrink, 256 // shrink)),
        "first": Workload("A first map of those ten: see the cold times", _ten(30, 24)),
        "trajectories": Workload("The plane's trajectories to t = 2000", plane(256 // shrink), horizon=2000),
        "outbreak": Workload("An SEIR outbreak's peak and size", _outbreak(3072 // shrink), 365, peaked=2),
    }
