"""From a command's options to the Python interface, and back to the terminal."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import vhbb_decorr

if TYPE_CHECKING:
    from vhbb_decorr.api.analysis import Analysis


def open_analysis(directory: Path, given: dict[str, Any]) -> "Analysis":
    """Takes the options that belong to the analysis out of `given`."""
    cluster = {key: given.pop(key, None) for key in ("workers", "scheduler")}
    return vhbb_decorr.Analysis(directory, given.pop("config"), **cluster)


def close(directory: Path, scan: Any = None) -> None:
    from vhbb_decorr.cli.closing import show_results

    show_results(directory, scan)
