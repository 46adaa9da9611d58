"""Which files of `figures/` are the report's. This needs no matplotlib."""

from pathlib import Path

from vhbb_decorr.foundation.documents import read_document

MANIFEST = ".drawn.json"
HEADLINE = "before_and_after"


def drawn(folder: Path) -> dict[str, str | None]:
    """For each figure, a digest of what it shows."""
    return read_document(folder / MANIFEST) if (folder / MANIFEST).exists() else {}


def files(folder: Path, stem: str) -> tuple[Path, Path]:
    stem = Path(stem).name
    return folder / f"{stem}.png", folder / f"{stem}.pdf"


def drawn_files(folder: Path) -> list[Path]:
    return [path for stem in drawn(folder) for path in files(folder, stem)]
