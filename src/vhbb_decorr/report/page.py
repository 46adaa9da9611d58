"""One self-contained HTML page, from text, tables and figures. All text is escaped."""

import io
import platform
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

from PIL import Image

from vhbb_decorr.foundation.documents import write_text
from vhbb_decorr.report.figures.drawing import Plate, draw_plates
from vhbb_decorr.report.figures.figure_files import files
from vhbb_decorr.report.first_screen import Opening, address, render
from vhbb_decorr.report.tables.table import Table

_PACKAGES = (
    *("vhbb-decorr", "coffea", "uproot", "awkward", "numba", "numpy", "dask"),
    *("tensorflow", "keras", "cabinetry", "pyhf", "iminuit"),
)


@dataclass(frozen=True)
class Listing:
    """Preformatted text, folded away under its title."""

    title: str
    text: str


@dataclass(frozen=True)
class Picture:
    """A PNG file that another stage drew."""

    path: Path
    caption: str


Block = str | Table | Plate | Listing | Picture


@dataclass(frozen=True)
class Section:
    """A fold. Its `hint` says what is inside."""

    title: str
    hint: str
    blocks: Sequence[Block]


@dataclass(frozen=True)
class Page:
    """`key` names the results that the page shows."""

    title: str
    opening: Opening
    picture: Plate | None
    sections: Sequence[Section]
    key: str = ""


def versions() -> Table:
    rows = [["Python", platform.python_version()]]
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            rows.append([name, metadata.version(name)])
    return Table(["software", "version"], rows)


def write_page(page: Page, path: Path, figures: Path) -> None:
    """Write the page to `path`, and its figures as PDF and PNG into `figures`."""
    sections = [section for section in page.sections if section.blocks]
    blocks = [page.picture, *(block for section in sections for block in section.blocks)]
    draw_plates([block for block in blocks if isinstance(block, Plate)], figures)
    html = render(
        "page.html",
        page=page,
        sections=sections,
        kind=lambda block: type(block).__name__,
        panels=lambda plate: _panels(plate, figures),
        embedded=lambda picture: address(picture.path.read_bytes()),
    )
    write_text(path, html.lstrip())


def _panels(plate: Plate, folder: Path) -> list[str]:
    rows, columns = plate.grid
    addresses = []
    with Image.open(files(folder, plate.stem)[0]) as image:
        width, height = image.width // columns, image.height // rows
        for index in range(len(plate.panels)):
            row, column = divmod(index, columns)
            panel = image.crop((column * width, row * height, (column + 1) * width, (row + 1) * height))
            stream = io.BytesIO()
            panel.save(stream, "png", compress_level=3)
            addresses.append(address(stream.getvalue()))
    return addresses
