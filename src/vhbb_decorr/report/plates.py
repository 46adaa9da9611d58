"""Figures as files, each drawn only when its content has changed."""

import hashlib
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
from matplotlib.figure import Figure

from vhbb_decorr.foundation.atomic import atomic_file
from vhbb_decorr.foundation.documents import plain, read_document, write_json
from vhbb_decorr.foundation.progress import progress
from vhbb_decorr.foundation.version import __version__
from vhbb_decorr.report.style import RC

_PANEL = 5.2, 4.2  # inches
_MARGINS = 0.17, 0.135, 0.04, 0.085  # left, bottom, right, top, as shares of a panel
_DPI = 170
_MANIFEST = ".drawn.json"


@dataclass(frozen=True)
class Plate:
    """A figure of equal panels. `draw(axes, panel)` fills one from one item of `panels`, which is plain data.

    Each panel has its own labels and legend, so that a narrow page can stack them.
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
    drawn = _drawn(folder)
    keys = {
        plate.stem: _digest(__version__, plate.draw.__name__, plate.panels, plate.grid) for plate in plates
    }
    due = [
        plate
        for plate in plates
        if drawn.get(plate.stem) != keys[plate.stem] or not all(p.exists() for p in files(folder, plate.stem))
    ]
    # A kill in the middle must not leave a new picture under an old key.
    write_json(folder / _MANIFEST, drawn | dict.fromkeys(plate.stem for plate in due))
    with progress("Drawing figures", sum(len(plate.panels) for plate in due)) as advance, _styled():
        for plate in due:
            figure = _figure(plate)
            for path in files(folder, plate.stem):
                with atomic_file(path) as scratch:
                    figure.savefig(scratch, dpi=_DPI)
            advance(len(plate.panels))
    for stem in drawn.keys() - keys.keys():
        for path in files(folder, stem):
            path.unlink(missing_ok=True)
    write_json(folder / _MANIFEST, keys)


def drawn_files(folder: Path) -> list[Path]:
    """The files in `folder` that `draw_plates` wrote."""
    return [path for stem in _drawn(folder) for path in files(folder, stem)]


def _drawn(folder: Path) -> dict[str, str | None]:
    return read_document(folder / _MANIFEST) if (folder / _MANIFEST).exists() else {}


def files(folder: Path, stem: str) -> tuple[Path, Path]:
    stem = Path(stem).name
    return folder / f"{stem}.png", folder / f"{stem}.pdf"


def _figure(plate: Plate) -> Figure:
    rows, columns = plate.grid
    figure = Figure(figsize=(_PANEL[0] * columns, _PANEL[1] * rows))
    left, bottom, right, top = _MARGINS
    for index, panel in enumerate(plate.panels):
        row, column = divmod(index, columns)
        corner = (column + left) / columns, (rows - 1 - row + bottom) / rows
        axes = figure.add_axes((*corner, (1 - left - right) / columns, (1 - bottom - top) / rows))
        plate.draw(axes, plain(panel))
    return figure


@contextmanager
def _styled() -> Iterator[None]:
    """Our style whatever the user's matplotlibrc says, and none of the font libraries' chatter."""
    logger = logging.getLogger("fontTools")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with matplotlib.style.context(["default", RC]), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from")  # the page shows such names in full
            yield
    finally:
        logger.setLevel(level)


def _digest(*items: Any) -> str:
    return hashlib.sha256(json.dumps(plain(items)).encode()).hexdigest()[:32]
