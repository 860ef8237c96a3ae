"""What the scripts that draw results/ share."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import MaxNLocator, NullLocator

import sweep

RESULTS = Path(__file__).parents[2] / "results"

# Left, bottom, width and height, as shares of a panel.
Box = tuple[float, float, float, float]


@dataclass(frozen=True)
class Build:
    """Where the figures go, and for a draft, the most points along an axis."""

    folder: Path
    most_points: int | None = None

    def points(self, count: int) -> int:
        return min(count, self.most_points or count)

    def keep(self, figure: Figure, name: str, dpi: int = 200) -> str:
        """Save as NAME.png, and give its path within the folder."""
        path = self.folder / f"{name}.png"
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=dpi, pil_kwargs={"optimize": True})
        return f"{name}.png"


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
    entries = dict(sorted(entries.items(), key=lambda entry: not isinstance(entry[1], Patch))) | (extra or {})
    columns = min(len(entries), int(figure.get_figwidth() / 2.1))
    figure.legend(
        entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False, fontsize="small"
    )


def open_inset(ax: Axes, box: Box) -> Axes:
    """Axes within `ax`, on a white card that keeps their numbers clear of what lies behind."""
    left, bottom, width, height = box
    card = (left - 0.085, bottom - 0.065), width + 0.105, height + 0.085
    ax.add_patch(Rectangle(*card, transform=ax.transAxes, facecolor="white", edgecolor="0.2", zorder=4.5))
    return ax.inset_axes(box)


def finish_inset(ax: Axes, inset: Axes) -> dict[str, Artist]:
    """Strip an inset of its words, and outline the part of `ax` that it enlarges."""
    inset.set(title="", xlabel="", ylabel="")
    for axis in (inset.xaxis, inset.yaxis):
        axis.set(major_locator=MaxNLocator(3), minor_locator=NullLocator())
        axis.set_major_formatter("{x:g}")
    inset.tick_params(labelsize="x-small", length=2, pad=1.5)
    (left, right), (bottom, top) = inset.get_xlim(), inset.get_ylim()
    outline = Rectangle((left, bottom), right - left, top - bottom, fill=False, linewidth=0.7, zorder=4.2)
    return {"enlarged in the inset": ax.add_artist(outline)}


def symbol(model: str, name: str) -> str:
    """A parameter, as the model's paper writes it."""
    return sweep.load_model(model).parameters[name].label or name


def regime_in_words(name: str) -> str:
    return {"dfe": "dies out", "multi_endemic": "several endemic states"}.get(name, name)


def table(*rows: Iterable[str]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in rows]
    return "\n".join([lines[0], "|---" * (lines[0].count(" | ") + 1) + "|", *lines[1:]])
