"""Figures as files, each drawn only when its content has changed."""

import hashlib
import io
import json
import logging
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from vhbb_decorr.foundation.atomic import atomic_file
from vhbb_decorr.foundation.documents import plain, write_json
from vhbb_decorr.foundation.logs import log_level
from vhbb_decorr.foundation.progress import progress
from vhbb_decorr.foundation.version import __version__
from vhbb_decorr.report.figures.figure_files import MANIFEST, drawn, files
from vhbb_decorr.report.figures.style import RC, short_ticks

_PANEL = 5.2, 4.2  # inches
_MARGINS = 0.175, 0.13, 0.04, 0.125  # left, bottom, right, top, as shares of a panel
_DPI = 150
_TICKS = 6


@dataclass(frozen=True)
class Plate:
    """A figure of equal panels. `draw(axes, panel)` fills one from one item of `panels`, which is plain data.

    Each panel has its own labels, so that a narrow page can stack them.
    """

    name: str
    caption: str
    draw: Callable[[Axes, Any], None]
    panels: Sequence[Any]
    columns: int = 2

    @property
    def stem(self) -> str:
        """The file name. A name that had to be altered gets a digest, so that two never meet."""
        safe = re.sub(r"[^A-Za-z0-9_+-]", "_", self.name)[:100]
        return safe if safe == self.name else f"{safe}_{_digest(self.name)[:6]}"

    @property
    def grid(self) -> tuple[int, int]:
        columns = min(self.columns, len(self.panels))
        return -(-len(self.panels) // columns), columns


def draw_plates(plates: Sequence[Plate], folder: Path) -> None:
    """Write each plate as PDF and PNG, and remove those of an earlier call. Other files stay."""
    before = drawn(folder)
    keys = {
        plate.stem: _digest(__version__, plate.draw.__name__, plate.panels, plate.grid) for plate in plates
    }
    due = [
        plate
        for plate in plates
        if before.get(plate.stem) != keys[plate.stem]
        or not all(p.exists() for p in files(folder, plate.stem))
    ]
    # A kill in the middle must not leave a new picture under an old key.
    write_json(folder / MANIFEST, before | dict.fromkeys(plate.stem for plate in due))
    with progress("Drawing figures", sum(len(plate.panels) for plate in due)) as advance, _styled():
        for plate in due:
            figure = _figure(plate)
            png, pdf = files(folder, plate.stem)
            with atomic_file(png) as scratch:
                scratch.write_bytes(_png(figure))
            with atomic_file(pdf) as scratch:
                figure.savefig(scratch)
            advance(len(plate.panels))
    for stem in before.keys() - keys.keys():
        for path in files(folder, stem):
            path.unlink(missing_ok=True)
    write_json(folder / MANIFEST, keys)


def as_png(plate: Plate) -> bytes:
    with _styled():
        return _png(_figure(plate))


def _png(figure: Figure) -> bytes:
    """In 256 colours, which is several times quicker to write and to cut into panels."""
    canvas, stream = FigureCanvasAgg(figure), io.BytesIO()
    pixels, size = canvas.print_to_buffer()
    image = Image.frombytes("RGB", size, pixels, "raw", "RGBX").quantize(method=Image.Quantize.FASTOCTREE)
    # A colour is the mean of those that it stands for, which would turn the paper grey.
    image.putpalette([255 if value >= 250 else value for value in image.getpalette() or ()])
    image.save(stream, "png", compress_level=3, dpi=(_DPI, _DPI))
    return stream.getvalue()


def _figure(plate: Plate) -> Figure:
    rows, columns = plate.grid
    figure = Figure(figsize=(_PANEL[0] * columns, _PANEL[1] * rows), dpi=_DPI)
    left, bottom, right, top = _MARGINS
    for index, panel in enumerate(plate.panels):
        row, column = divmod(index, columns)
        corner = (column + left) / columns, (rows - 1 - row + bottom) / rows
        axes = figure.add_axes((*corner, (1 - left - right) / columns, (1 - bottom - top) / rows))
        # Ticks are most of the cost of a panel, and labels that place themselves measure all of them again.
        axes.locator_params(nbins=_TICKS)
        axes.xaxis.set_label_coords(1, -0.085)
        axes.yaxis.set_label_coords(-0.155, 1)
        plate.draw(axes, plain(panel))
        short_ticks(axes)
    return figure


@contextmanager
def _styled() -> Iterator[None]:
    """Our style whatever the user's matplotlibrc says, and none of the font libraries' chatter."""
    with (
        log_level(logging.ERROR, "fontTools"),
        matplotlib.style.context(["default", RC]),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # the page shows such names in full
        yield


def _digest(*items: Any) -> str:
    return hashlib.sha256(json.dumps(plain(items)).encode()).hexdigest()[:32]
