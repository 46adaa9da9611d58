"""Two ways to begin: the demo on the shipped sample, and files to start one's own analysis from."""

from importlib import resources
from pathlib import Path
from typing import Any

import yaml

from vhbb_decorr.config.commented import commented_config
from vhbb_decorr.foundation.documents import read_document, write_text
from vhbb_decorr.foundation.errors import StorageError

SAMPLE = Path(str(resources.files("vhbb_decorr") / "sample"))
DEMO_METHODS = ("plain", "mind", "mind+quantile")


def demo(directory: Path | str = "vhbb-demo", *, workers: int | None = None) -> dict[str, Any]:
    """Run cuts, a plain classifier and two decorrelated ones on the shipped sample. Returns results.json."""
    from vhbb_decorr.api.analysis import Analysis

    analysis = Analysis(directory, workers=workers)
    for method in DEMO_METHODS:
        results = analysis.run(SAMPLE / "fileset.json", method=method, report=method == DEMO_METHODS[-1])
    return results


def init(directory: Path | str) -> list[Path]:
    """Write a commented config, fileset and fit config, which run as they are. Nothing is overwritten."""
    from vhbb_decorr.config.fit_config import built_in_text

    fileset = _fileset()
    texts = {
        "config.yml": commented_config({"fit.classifier": "fit_config.yml"}),
        "fileset.yml": _FILESET_HEAD
        + yaml.safe_dump(fileset, sort_keys=False, allow_unicode=True, width=1000),
        "fit_config.yml": built_in_text("classifier"),
    }
    paths = {Path(directory) / name: text for name, text in texts.items()}
    for path in paths:
        if path.exists():
            raise StorageError(f"{path}: exists already, and init overwrites nothing. Choose another folder.")
    for path, text in paths.items():
        write_text(path, text)
    return list(paths)


def _fileset() -> dict[str, Any]:
    return {
        name: dataset | {"files": {str(SAMPLE / file): tree for file, tree in dataset["files"].items()}}
        for name, dataset in read_document(SAMPLE / "fileset.json").items()
    }


_FILESET_HEAD = """\
# A coffea fileset, in YAML or JSON. This one lists the shipped sample: put your own datasets in its place.
#   files      a list of paths, globs or URLs, or a map from each to its tree; relative to this file
#   process    datasets of one process are added up; the signal is named signal, or has `signal: true`
#   xsec       the cross section in pb, times any branching ratio and filter efficiency
#   sumw       optional: the sum of generator weights before any skim, for files without a Runs tree
#   isMC       false for collision data, which needs no process or xsec
"""
