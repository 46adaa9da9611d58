"""The order in which people number files."""

import re
from pathlib import Path
from typing import Any


def natural_order(path: Path | str) -> list[Any]:
    """A key that sorts part.2 before part.10, as dask and Spark mean them."""
    return [int(piece) if index % 2 else piece for index, piece in enumerate(re.split(r"(\d+)", str(path)))]
