"""What all figures share: colours that the colour-blind can tell apart, and labels that stay text."""

from collections.abc import Sequence
from typing import Any

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_hex

RC: dict[Any, Any] = {
    "font.size": 11,
    "axes.labelsize": 12,
    "axes.titlesize": 12,
    "axes.titlelocation": "left",
    "axes.formatter.limits": (-4, 5),
    "axes.formatter.useoffset": False,
    "xaxis.labellocation": "right",
    "yaxis.labellocation": "top",
    "xtick.direction": "in",
    "ytick.direction": "in",
    "legend.frameon": False,
    "legend.fontsize": 9.5,
    "legend.columnspacing": 1.0,
    "legend.handlelength": 1.8,
    "legend.labelspacing": 0.3,
    "mathtext.default": "regular",  # each further font doubles the time to write a PDF
    "hatch.linewidth": 0.6,
    "pdf.fonttype": 42,  # journals refuse Type 3
}

# The Okabe-Ito palette.
BLUE, ORANGE, GREEN, PURPLE, SKY = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9"
RED, YELLOW, GREY = "#D55E00", "#F0E442", "#999999"
LINES = (BLUE, ORANGE, GREEN, PURPLE, SKY, RED)
MARKERS = "os^DvP"
DASHES = ("-", "--", ":", "-.")

SPARE = (SKY, PURPLE, ORANGE, BLUE, GREEN, YELLOW, GREY, "#332288", "#DDCC77", "#44AA99", "#882255")
_LONGEST = 34


def text(name: object) -> str:
    """A user's name for a figure, where a dollar would start a formula."""
    shown = " ".join(str(name).split())
    shown = shown if len(shown) <= _LONGEST else shown[: _LONGEST - 1] + "…"
    return shown.replace("$", r"\$")


def shades(count: int) -> list[str]:
    """Colours for rising values, light to dark, so that their order survives in grey."""
    places = [0.9 * (1 - index / (count - 1)) for index in range(count)] if count > 1 else [0.45]
    return [to_hex(colormaps["viridis"](place)) for place in places]


def mark_flow(axes: Axes, edges: Sequence[float], label: str, shrunk: float = 1) -> None:
    """Set up an axis whose end bins also hold the events beyond them, and say so on those bins."""
    axes.set_xlim(edges[0], edges[-1])
    axes.set_xlabel(label)
    if len(edges) < 3:
        return
    overflow = "with overflow" + (f", ÷ {shrunk:g}" if shrunk > 1 else "")
    for low, high, words in ((edges[0], edges[1], "with underflow"), (edges[-2], edges[-1], overflow)):
        axes.axvspan(low, high, color="black", alpha=0.06, linewidth=0, zorder=0)
        place = axes.get_xaxis_transform()
        axes.text((low + high) / 2, 0.76, words, transform=place, rotation=90, ha="center", va="top", size=8)


def legend(axes: Axes, columns: int = 1, where: str = "upper center", **options: Any) -> None:
    """A legend that also lists the names that begin with an underscore."""
    entries = [(artist, artist.get_gid()) for artist in axes.get_children() if artist.get_gid()]
    axes.legend(
        [artist for artist, _ in entries], [name for _, name in entries], ncols=columns, loc=where, **options
    )  # type: ignore[call-overload]
