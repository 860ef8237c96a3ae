"""What the scripts that draw results/ share."""

from collections.abc import Iterable
from pathlib import Path

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

RESULTS = Path(__file__).parents[2] / "results"


def new_figure(width: float, height: float, title: str) -> Figure:
    figure = Figure(figsize=(width, height), layout="constrained")
    figure.suptitle(title)
    return figure


def share_legend(figure: Figure, axes: Iterable[Axes], extra: dict[str, Artist] | None = None) -> None:
    """Replace the panels' legends with one under them all."""
    entries: dict[str, Artist] = {}
    for legend in filter(None, (ax.get_legend() for ax in axes)):
        labels = (text.get_text() for text in legend.get_texts())
        entries |= dict(zip(labels, filter(None, legend.legend_handles), strict=True))
        legend.remove()
    entries |= extra or {}
    columns = min(len(entries), int(figure.get_figwidth() / 1.9))
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False)


def keep(figure: Figure, name: str, dpi: int = 120) -> str:
    """Save as results/NAME.png, and give its path within results/."""
    path = RESULTS / f"{name}.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=dpi, pil_kwargs={"optimize": True})
    return f"{name}.png"


def table(*rows: Iterable[str]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in rows]
    return "\n".join([lines[0], "|---" * (lines[0].count(" | ") + 1) + "|", *lines[1:]])
