"""One self-contained HTML page, from text, tables and figures. All text is escaped."""

import base64
import io
import platform
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib import metadata, resources
from pathlib import Path

import jinja2
from PIL import Image

from vhbb_decorr.foundation.documents import write_text
from vhbb_decorr.report.plates import Plate, draw_plates, files
from vhbb_decorr.report.table import Table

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
    title: str
    blocks: Sequence[Block]


@dataclass(frozen=True)
class Page:
    """`answer` opens the page, and `warnings` follow it. `key` names the results that the page shows."""

    title: str
    answer: Sequence[str]
    warnings: Sequence[str]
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
    draw_plates([block for s in sections for block in s.blocks if isinstance(block, Plate)], figures)
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    template = resources.files("vhbb_decorr.report").joinpath("page.html").read_text(encoding="utf-8")
    html = environment.from_string(template).render(
        page=page,
        sections=sections,
        kind=lambda block: type(block).__name__,
        panels=lambda plate: _panels(plate, figures),
        embedded=lambda picture: _address(picture.path.read_bytes()),
    )
    write_text(path, html)


def _panels(plate: Plate, folder: Path) -> list[str]:
    rows, columns = plate.grid
    addresses = []
    with Image.open(files(folder, plate.stem)[0]) as image:
        width, height = image.width // columns, image.height // rows
        for index in range(len(plate.panels)):
            row, column = divmod(index, columns)
            panel = image.crop((column * width, row * height, (column + 1) * width, (row + 1) * height))
            stream = io.BytesIO()
            panel.convert("RGB").quantize(method=Image.Quantize.FASTOCTREE).save(stream, "png")
            addresses.append(_address(stream.getvalue()))
    return addresses


def _address(png: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"
