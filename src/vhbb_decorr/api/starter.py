"""Ways to begin: the demo, a copy of its sample, and files to start one's own analysis from."""

import filecmp
import shutil
import textwrap
from collections.abc import Iterable
from importlib import resources
from pathlib import Path
from typing import Any

import yaml

from vhbb_decorr.config.commented import commented_config
from vhbb_decorr.foundation.atomic import atomic_file
from vhbb_decorr.foundation.documents import read_document, write_text
from vhbb_decorr.foundation.errors import ConfigError, StorageError

SAMPLE = Path(str(resources.files("vhbb_decorr") / "sample"))
DEMO_METHODS = ("plain", "mind", "mind+quantile")
_GUESSED = "# What init found and guessed. Check each line before you quote a result."


def demo(directory: Path | str = "vhbb-demo", *, workers: int | None = None) -> dict[str, Any]:
    """Run cuts, a plain classifier and two decorrelated ones on the shipped sample.

    Args:
        directory: The run directory to write.
        workers: The number of local workers. By default it follows from the cores.

    Returns:
        The content of results.json.
    """
    from vhbb_decorr.api.analysis import Analysis

    analysis = Analysis(directory, workers=workers)
    for method in DEMO_METHODS:
        results = analysis.run(SAMPLE / "fileset.json", method=method, report=method == DEMO_METHODS[-1])
    return results


def copy_sample(directory: Path | str = "sample") -> Path:
    """Copy the shipped sample's NanoAOD files and fileset to a folder.

    Args:
        directory: The folder.

    Returns:
        The fileset's path.

    Raises:
        StorageError: If a file is there already, and is not the same.
    """
    folder = Path(directory)
    copies = {folder / source.name: source for source in (*SAMPLE.glob("*.root"), SAMPLE / "fileset.json")}
    for copy, source in copies.items():
        if copy.exists() and not filecmp.cmp(copy, source, shallow=False):
            raise StorageError(f"{copy}: exists already, and is not the sample's. Choose another folder.")
    for copy, source in copies.items():
        if not copy.exists():
            with atomic_file(copy) as scratch:
                shutil.copyfile(source, scratch)
    return folder / "fileset.json"


Names = Path | str | Iterable[Path | str]


def init(
    directory: Path | str,
    files: Names = (),
    *,
    signal: Names = (),
    data: Names = (),
    mass: str | None = None,
    weight: str | None = None,
    tree: str | None = None,
    event: str | None = None,
) -> list[Path]:
    """Write a commented config and a fileset, which run as they are. Nothing is overwritten.

    The config opens with what was guessed, and with the trees and weights that are left unused.

    Args:
        directory: The folder to write to.
        files: Paths, globs, folders or FILE.root:TREE. Without any, the two are for the shipped sample, and
            come with a fit config.
        signal: The signal's files or datasets. By default it goes by their names.
        data: Those of collision data.
        mass: The branch to protect and fit, or a formula such as `mass(sum(lep))`.
        weight: The formula of the weight of simulation.
        tree: The tree to read, or a pattern for several.
        event: The branch of the event number.

    Returns:
        The paths of the files that were written.

    Raises:
        ConfigError: If the evidence for a guess is weak. The message lists the candidates.
        StorageError: If one of the files exists.
    """
    from vhbb_decorr.config.fit_config import built_in_text

    folder, (files, signal, data) = Path(directory), map(_words, (files, signal, data))
    names = ["config.yml", "fileset.yml", *([] if files or signal or data else ["fit_config.yml"])]
    if folder.is_file():
        raise StorageError(f"{folder}: is a file. Name the folder to write to first: init DIR FILES...")
    for name in names:
        if (path := folder / name).exists():
            raise StorageError(f"{path}: exists already, and init overwrites nothing. Choose another folder.")
    if files or signal or data:
        from vhbb_decorr.api.first_config import propose

        found = propose(folder, files, signal, data, mass, weight, tree, event)
        head = "".join(
            textwrap.fill(
                guess,
                108,
                initial_indent="# - ",
                subsequent_indent="#   ",
                break_long_words=False,
                break_on_hyphens=False,
            )
            + "\n"
            for guess in found.guesses
        )
        config = f"{_GUESSED}\n{head}\n{commented_config(found.settings)}"
        texts = [config, _FILESET_HEAD.format("Check what each dataset is.") + _as_yaml(found.fileset)]
    elif mass or weight or tree or event:
        raise ConfigError(
            "--mass, --weight, --event and --tree describe your files. Name them: init DIR FILES..."
        )
    else:
        head = _FILESET_HEAD.format("This one lists the shipped sample: put your own datasets in its place.")
        config = commented_config({"fit.classifier": "fit_config.yml"})
        texts = [config, head + _as_yaml(_fileset()), built_in_text("classifier")]
    for name, text in zip(names, texts, strict=True):
        write_text(folder / name, text)
    return [folder / name for name in names]


def _words(names: Names | None) -> list[str]:
    return [str(name) for name in ([names] if isinstance(names, str | Path) else names or ())]


def _as_yaml(fileset: dict[str, Any]) -> str:
    return yaml.safe_dump(fileset, sort_keys=False, allow_unicode=True, width=1000)


def _fileset() -> dict[str, Any]:
    return {
        name: dataset | {"files": {str(SAMPLE / file): tree for file, tree in dataset["files"].items()}}
        for name, dataset in read_document(SAMPLE / "fileset.json").items()
    }


_FILESET_HEAD = """\
# A coffea fileset, in YAML or JSON. {}
#   files      a list of paths, globs or URLs, or a map from each to its tree; relative to this file
#   process    datasets of one process are added up; the signal is named signal, or has `signal: true`
#   xsec       the cross section in pb, times any branching ratio and filter efficiency;
#              for a table whose weights sum to the expected events, leave it out
#   sumw       optional: the sum of generator weights before any skim, for files without a Runs tree
#   isMC       false for collision data, which needs no process or xsec
"""
