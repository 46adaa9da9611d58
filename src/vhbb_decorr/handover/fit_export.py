"""From a run directory to a folder of files in another program's format."""

import tempfile
import textwrap
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from vhbb_decorr.api.analysis import Analysis
from vhbb_decorr.foundation.atomic import writing
from vhbb_decorr.foundation.documents import read_document, write_json, write_text
from vhbb_decorr.foundation.errors import AnalysisWarning, ConfigError, StorageError
from vhbb_decorr.foundation.settings import suggest
from vhbb_decorr.foundation.version import __version__
from vhbb_decorr.handover import FORMATS
from vhbb_decorr.handover.datacard import write_datacard
from vhbb_decorr.handover.roofit import write_histfactory, write_hs3
from vhbb_decorr.handover.stored_fit import StoredFit, Written, fullest_model
from vhbb_decorr.pipeline.directory.rundir import RunDirectory
from vhbb_decorr.statistics.results import Result

FORMAT_VERSION = 1
_WORST_CONDITION = 1e6
"""Of the correlation matrix. At 5e7, Combine and RooFit were 0.05σ and 0.03σ too high."""
_NOTICEABLE = 0.005
"""In σ, and as a share of the signal strength's error: a larger difference is a warning."""


def export_fit(directory: Path | str, out: Path | str, *, format: str, name: str | None = None) -> Path:
    """Write an analysis's fullest model for Combine, for RooFit or for HEPData.

    A blinded analysis gives Asimov data alone. `OUT/README_FORMAT.txt` says how to use the files, and by how much a
    convention of the other program moves the figures. `OUT/export_FORMAT.json` holds that too, and the map of names.

    Args:
        directory: The run directory.
        out: The folder to write to. An earlier export in the same format is replaced, and nothing else is.
        format: `combine`, `histfactory`, `hs3` or `hepdata`.
        name: The analysis, as results.json calls it. It may be left out if there is only one.

    Returns:
        The main file: `datacard.txt`, `FitConfig.xml`, `workspace.json` or `submission.yaml`.

    Raises:
        ConfigError: If there is no such format or analysis.
        StorageError: If the fit's files are missing, or a file of yours is in the way.
        FitError: If the format cannot hold the model.
    """
    if format not in FORMATS:
        raise ConfigError(f"There is no format '{format}'. {suggest(format, FORMATS)}")
    return write_fit(read_fit(Path(directory), name), format, Path(out))


def read_fit(directory: Path, name: str | None) -> StoredFit:
    entries, layout = Analysis(directory).results()["analyses"], RunDirectory(directory)
    fitted = [key for key, entry in entries.items() if entry.get("asimov_significance") is not None]
    if name is None and len(fitted) == 1:
        name = fitted[0]
    if name is None or name not in fitted:
        fault = "give the name of an analysis." if name is None else f"holds no fit named '{name}'."
        raise ConfigError(f"{directory}: {fault} {suggest(name or '', fitted)}")
    entry, folder = Result(**entries[name]), layout.fit(name)
    paths = folder / f"workspace{fullest_model(entry)}.json", folder / "templates.json"
    if missing := [path for path in paths if not path.is_file()]:
        raise StorageError(f"{missing[0]}: is missing. Run 'vhbb-decorr fit {directory}' to write it again.")
    workspace, templates = map(read_document, paths)
    axes = {
        region: (spectrum["variable"], spectrum["edges"]) for region, spectrum in templates["regions"].items()
    }
    return StoredFit(name, workspace, entry, axes)


def write_fit(stored: StoredFit, format: str, out: Path) -> Path:
    readme, record = f"README_{format}.txt", f"export_{format}.json"
    cautions = _doubts(stored) + (_hard_for_minuit(stored) if format != "hepdata" else [])
    remarks = _remarks(stored, cautions)
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".unfinished", dir=out) as scratch:
            folder = Path(scratch)
            written = _writer(format, [readme, record])(stored, folder, remarks)
            write_text(folder / readme, _readme(stored, remarks, written))
            files = sorted({path.name for path in folder.iterdir()} | {record})
            write_json(folder / record, _record(stored, format, written) | {"files": files})
            _move_in(folder, out, record, FORMATS[format])
    for difference in written.differences:
        if (
            max(abs(difference.significance), abs(difference.signal_strength) / stored.fit.scale)
            > _NOTICEABLE
        ):
            warnings.warn(f"{stored.name}: {difference}", AnalysisWarning, stacklevel=3)
    for caution in cautions:
        warnings.warn(f"{stored.name}: {caution}", AnalysisWarning, stacklevel=3)
    return out / FORMATS[format]


def _writer(format: str, attached: Sequence[str]) -> Callable[[StoredFit, Path, Sequence[str]], Written]:
    if format == "hepdata":
        from vhbb_decorr.handover.submission import write_submission  # its library changes PyYAML's loaders

        return partial(write_submission, attached=attached)
    return {"combine": write_datacard, "histfactory": write_histfactory, "hs3": write_hs3}[format]


def _move_in(new: Path, out: Path, record: str, main: str) -> None:
    """The main file goes first and comes last, so that it never stands beside another export's parts."""
    earlier = (
        {Path(name).name for name in read_document(out / record)["files"]}
        if (out / record).exists()
        else set()
    )
    names = [path.name for path in new.iterdir()]
    if foreign := sorted(name for name in names if name not in earlier and (out / name).exists()):
        raise StorageError(
            f"{out / foreign[0]}: is no part of an export, and would be overwritten. Choose another folder."
        )
    for name in sorted(earlier - {record}, key=lambda name: name != main):
        (out / name).unlink(missing_ok=True)
    for name in sorted(names, key=lambda name: (name == main, name != record)):
        (new / name).replace(out / name)


def _doubts(stored: StoredFit) -> list[str]:
    """Why the analysis itself does not quote its figures. The other program would print them all the same."""
    doubts = stored.entry.trust.doubts if stored.entry.trust else []
    return [f"Do not quote what this model gives. {doubt.reason}" for doubt in doubts if doubt.withholds]


def _hard_for_minuit(stored: StoredFit) -> list[str]:
    free = stored.fit.errors > 0
    condition = np.linalg.cond(stored.fit.correlation[np.ix_(free, free)]) if free.any() else 1.0
    if condition < _WORST_CONDITION:
        return []
    return [
        f"The parameters are nearly degenerate (condition number {condition:.0e}), so Minuit can stop short of the "
        f"minimum and give too high a significance. The exact one of this model and these data is "
        f"{stored.fit.significance:.3f}σ."
    ]


def _remarks(stored: StoredFit, cautions: Sequence[str]) -> list[str]:
    """What must travel with the model."""
    remarks = [f"The analysis {stored.name}, written by vhbb-decorr {__version__}."]
    if not stored.is_observed:
        reason = "The analysis is blinded" if stored.entry.blinded else "The analysis has no collision data"
        remarks.append(f"{reason}, so the data here are the Asimov data of signal plus background.")
    return [" ".join(text.split()) for text in (*remarks, *cautions, *stored.entry.warnings)]


def _record(stored: StoredFit, format: str, written: Written) -> dict[str, object]:
    return {
        "format_version": FORMAT_VERSION,
        "analysis": stored.name,
        "format": format,
        "data": "observed" if stored.is_observed else "asimov",
        "differences": [difference._asdict() for difference in written.differences],
        "names": written.names,
    }


def _readme(stored: StoredFit, remarks: Sequence[str], written: Written) -> str:
    differences = list(map(str, written.differences)) or [
        "No convention of this format changes the fit's figures."
    ]
    entry = stored.entry.document()
    if any((entry.get(key) or {}).get("method") == "toys" for key in ("limit", "observed")):
        differences.append(
            "There are too few events for asymptotic formulae, so we quote figures from toys. The asymptotic ones "
            "in results.json, observed.asymptotic_significance and limit.asymptotic, are those to compare with."
        )
    renamed = [
        f"  {old} -> {new}" for names in written.names.values() for old, new in names.items() if old != new
    ]
    parts = [
        *(textwrap.fill(text, 110) for text in remarks),
        written.usage,
        *(textwrap.fill(text, 110) for text in differences),
    ]
    return (
        "\n\n".join(
            parts + ["\n".join(["Names that differ from the workspace's:", *renamed])] * bool(renamed)
        )
        + "\n"
    )
