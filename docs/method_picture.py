"""Draw the picture in method.md, from closed forms and SciPy, for an SIR model with saturating treatment."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp
from scipy.linalg import cholesky, solve_continuous_lyapunov
from scipy.optimize import brentq

BETA, TURNOVER, TREATMENT, BEDS = 1.0, 0.3, 1.2, 0.025
BLUE, ORANGE = "#0072B2", "#D55E00"


def removal(i):
    return TURNOVER + TREATMENT / (1 + i / BEDS)


def rates(t, y):
    s, i = y
    return np.array([TURNOVER * (1 - s) - BETA * s * i, (BETA * s - removal(i)) * i])


def susceptible(i):
    """At rest, with the surplus of infected returned to the susceptible."""
    return 1 - removal(i) * i / TURNOVER


def growth(i):
    return BETA * susceptible(i) - removal(i)


def ellipse(centre, radius):
    jacobian = np.imag(rates(0, centre[:, None] + 1e-30j * np.eye(2))) / 1e-30
    root, angle = cholesky(solve_continuous_lyapunov(jacobian.T, -np.eye(2))), np.linspace(0, 2 * np.pi)
    return centre[:, None] + radius * np.linalg.solve(root, [np.cos(angle), np.sin(angle)])


def draw(file: Path) -> None:
    figure = Figure((9.5, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    roots = brentq(growth, 1e-6, 0.2), brentq(growth, 0.2, 1)
    saddle, endemic = (np.array([susceptible(i), i]) for i in roots)
    levels, free = np.geomspace(1e-4, 0.9, 300), np.array([1.0, 0])
    left.axhline(0, color="0.6", linewidth=0.8)
    left.semilogx(levels, growth(levels), color="black")
    left.annotate("the invader's growth\nrate at the DFE", (1.1e-4, growth(0) + 0.12))
    left.set(xlabel="infected", ylabel="$g$", title="1. Each zero of $g$ is an equilibrium")
    for centre, colour in ((free, BLUE), (endemic, ORANGE)):
        right.fill(
            *ellipse(centre, 0.06),
            color=colour,
            alpha=0.25,
            label=f"capture region{' of the DFE' * (colour == BLUE)}",
        )
    probes = [saddle + [0, side] for side in (-0.004, 0.004)]
    for start in [*probes, (0.1, 0.05), (0.25, 0.1), (0.9, 0.1), (0.1, 0.7), (0.4, 0.6), (0.7, 0.3)]:
        path = solve_ivp(rates, (0, 150), start, rtol=1e-8, max_step=0.1).y
        right.plot(*path, color=ORANGE if path[1, -1] > 0.1 else BLUE, linewidth=1)
        right.plot(*start, ".", color="0.3")
    for point, fill, name in (
        (saddle, "white", "saddle, with a probe on each side"),
        (endemic, "black", "stable"),
    ):
        left.plot(point[1], 0, "o", color="black", markerfacecolor=fill)
        right.plot(*point, "o", color="black", markerfacecolor=fill, label=name)
    right.plot(*free, "o", color="black", clip_on=False)
    right.set(
        xlabel="susceptible",
        ylabel="infected",
        ylim=(0, 0.85),
        title="2. Trajectories end in capture regions",
    )
    right.legend(frameon=False, loc="upper right", fontsize="small")
    figure.savefig(file, dpi=110)


if __name__ == "__main__":
    draw(Path(__file__).parent / "pictures" / "method.png")
