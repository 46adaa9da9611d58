"""What all figures share: colours that the colour-blind can tell apart, and labels that stay text."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.ticker import Formatter, ScalarFormatter
from scipy.special import gammaincinv, ndtr

RC: dict[Any, Any] = {
    # Embedding matplotlib's default font takes longer than drawing a figure, and hinting slows every glyph.
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "text.hinting": "none",
    "font.size": 13,
    "axes.labelsize": 14,
    "axes.titlesize": 14.5,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # a title that places itself measures the whole panel
    "axes.formatter.limits": (-4, 5),
    "axes.formatter.useoffset": False,
    "xaxis.labellocation": "right",
    "yaxis.labellocation": "top",
    "xtick.direction": "in",
    "ytick.direction": "in",
    "legend.frameon": False,
    "legend.fontsize": 12,
    "legend.columnspacing": 1.0,
    "legend.handlelength": 1.8,
    "legend.labelspacing": 0.2,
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


def round_down(value: float) -> float:
    decade = 10 ** np.floor(np.log10(max(value, 1)))
    return float(max(step * decade for step in (1, 2, 5) if step * decade <= max(value, 1)))


def overflow_divisor(total: np.ndarray) -> np.ndarray:
    """1 for each bin, but more for an overflow that would dwarf the peak. `mark_flow` says so."""
    divisor = np.ones(len(total))
    if len(total) > 2 and 0 < 1.5 * total[:-1].max() < total[-1]:
        divisor[-1] = round_down(3 * total[-1] / total[:-1].max())
    return divisor


def poisson_bars(counts: np.ndarray) -> np.ndarray:
    """The ends of Garwood's 68% interval. hist has it too, but loads scipy.stats for it, which takes a second."""
    return np.array([np.nan_to_num(gammaincinv(counts, ndtr(-1))), gammaincinv(counts + 1, ndtr(1))])


def mark_flow(axes: Axes, edges: Sequence[float], label: str, shrunk: float = 1) -> None:
    """Set up an axis whose end bins also hold the events beyond them, and say so on those bins."""
    axes.set_xlim(edges[0], edges[-1])
    axes.set_xlabel(label)
    if len(edges) < 3:
        return
    overflow = "with overflow" + (f", ÷ {shrunk:g}" if shrunk > 1 else "")
    for low, high, words in ((edges[0], edges[1], "with underflow"), (edges[-2], edges[-1], overflow)):
        axes.axvspan(low, high, color="black", alpha=0.08, linewidth=0, zorder=0)
        place = axes.get_xaxis_transform()
        axes.text((low + high) / 2, 0.76, words, transform=place, rotation=90, ha="center", va="top", size=10)


def factor_in_label(axes: Axes, largest: float) -> float:
    """The power of 1000 to divide the x ticks by, as for a mass in MeV. The axis's label says it."""
    if not largest or 0.01 <= largest < 2e4:
        return 1
    power = 3 * int((np.log10(largest) - 1) // 3)
    axes.set_xlabel(f"{axes.get_xlabel()} / $10^{{{power}}}$" if axes.get_xlabel() else "")
    return 10.0**power


def short_ticks(axes: Axes) -> None:
    """matplotlib's common exponent would stand in the title, or on top of the label."""
    for inset in axes.child_axes:
        short_ticks(inset)  # type: ignore[arg-type]
    if type(axes.xaxis.get_major_formatter()) is ScalarFormatter:
        factor = factor_in_label(axes, max(map(abs, axes.get_xlim())))
        if factor != 1:
            axes.xaxis.set_major_formatter(lambda x, _: Formatter.fix_minus(f"{x / factor:g}"))
    if axes.get_yscale() == "linear" and not 2e-3 < max(map(abs, axes.get_ylim())) < 1e5:
        axes.yaxis.set_major_formatter(
            lambda y, _: (
                np.format_float_scientific(y, 2, trim="-", exp_digits=1).replace("+", "") if y else "0"
            )
        )


def legend(axes: Axes, columns: int = 1, where: str = "upper center", **options: Any) -> None:
    """A legend that also lists the names that begin with an underscore."""
    entries = [(artist, artist.get_gid()) for artist in axes.get_children() if artist.get_gid()]
    if not entries:
        return
    axes.legend(
        [artist for artist, _ in entries], [name for _, name in entries], ncols=columns, loc=where, **options
    )  # type: ignore[call-overload]
