"""results.json: the fits that still follow from the directory's events and models."""

import itertools
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from vhbb_decorr.config.background_settings import FROM_DATA, SIMULATION, analysis_name
from vhbb_decorr.foundation.documents import write_json
from vhbb_decorr.foundation.errors import AnalysisWarning
from vhbb_decorr.foundation.progress import announce
from vhbb_decorr.foundation.version import __version__
from vhbb_decorr.pipeline import fitting, trained_models
from vhbb_decorr.pipeline.directory import changes
from vhbb_decorr.pipeline.directory.requests import Request
from vhbb_decorr.pipeline.directory.rundir import FORMAT_VERSION, read_record
from vhbb_decorr.pipeline.directory.stamps import is_up_to_date, read_stamp
from vhbb_decorr.pipeline.run import Run
from vhbb_decorr.pipeline.scan import points
from vhbb_decorr.pipeline.scores import scoring
from vhbb_decorr.pipeline.tables import table_results


def publish(run: Run) -> dict[str, Any]:
    """Write results.json and scan.parquet, and move what is out of date aside.

    This comes last in a command, so one that fails leaves the earlier results as they were.
    """
    directory = run.directory
    standing = table_results.entries(directory)  # those of decorrelate need neither a fit nor these events
    results: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "luminosity": run.luminosity,
        "analyses": {},
        "skipped_files": run.record["skipped_files"],
        "warnings": list(run.record["notes"]),
    }
    if not run.command.is_whole:
        results["warnings"] += changes.since_selection(directory, run.record, run.command.stored)
    if not directory.holds_analysis or not any(map(directory.names, ("models", "fits", "cuts", "scan"))):
        results = table_results.merged(results, standing)
        write_json(directory.results, results)  # a selection alone needs no signal
        return results

    cuts, models = fitting.cut_analyses(run), trained_models.current_models(run)
    bases = {name: scoring.basis(run, name) for name in models}
    bases = dict.fromkeys(cuts, run.basis) | bases
    cutflow = read_record(directory.cutflow).get("cutflow", {})
    has_data = any(
        [*cutflow[name].values()][-1] for name in run.record["collision_datasets"] if name in cutflow
    )
    for (base, basis), background in itertools.product(bases.items(), (SIMULATION, *FROM_DATA)):
        name = analysis_name(base, background)
        if basis and name in directory.names("fits") and is_up_to_date(directory.fit(name), basis=basis):
            stamp = read_stamp(directory.fit(name))
            results["analyses"][name] = entry = stamp["entry"]
            # The release called a fit unblinded if its window hid all the data.
            entry["blinded"] |= has_data and not stamp["settings"]["unblind"]
    results["warnings"] += [
        f"The model '{name}' was trained on other events than those selected now, so it is left out. "
        f"Train it again, or delete {directory.model(name)}."
        for name in directory.names("models")
        if name not in (*models, *standing)
    ]
    results["warnings"] += _differences(run, models, list(results["analyses"]))
    outdated = [directory.fit(name) for name in directory.names("fits") if name not in results["analyses"]]
    outdated += [directory.cuts(name) for name in directory.names("cuts") if name not in cuts]
    outdated += [
        directory.scores(name)
        for name in directory.names("scores")
        if name not in standing and not (name in models and scoring.has_scores(run, name))
    ]
    results = table_results.merged(results, standing)
    write_json(directory.results, results)
    if outdated:
        paths = [path.relative_to(directory.root).as_posix() for path in outdated]
        announce(f"No longer up to date, and moved to outdated/: {changes.listing(paths)}")
    for path in outdated:
        directory.retire(path)
    points.publish(run)
    return results


def _differences(run: Run, models: list[str], fits: list[str]) -> Iterator[str]:
    """A warning for each group of results that their commands would not give again, with its cause."""
    directory = run.directory

    def causes(stamp: dict[str, Any], request: Request | None = None) -> tuple[str, ...]:
        request = request or Request.in_stamp(stamp)
        files = [f"{path} has changed" for path in changes.edited(stamp.get("files", {}))]
        return (*(request.differences(run) if request else ()), *files)

    # A scan keeps the points of other settings beside each other, and names those in its table.
    stamps = {(stamp["row"]["method"], stamp["row"]["settings"]): stamp for _, stamp in points.stored(run)}
    series: dict[str, list[tuple[str, ...]]] = {}
    for (method, _), stamp in stamps.items():
        series.setdefault(method, []).append(causes(stamp))
    scored = [name for name in models if scoring.has_scores(run, name)]
    searched = [name for name in directory.names("cuts") if name in fitting.cut_analyses(run)]
    stages = {
        ("training", "train"): {name: causes(read_stamp(directory.model(name))) for name in models},
        ("categories", "score"): {name: causes({}, scoring.request_of(run, name)) for name in scored},
        ("search", "optimise-cuts"): {name: causes(read_stamp(directory.cuts(name))) for name in searched},
        ("fit", "fit"): {name: causes(read_stamp(directory.fit(name))) for name in fits},
        ("scan", "scan"): {method: min(found, key=len) for method, found in series.items()},
    }
    for (stage, command), results in stages.items():
        for cause in filter(None, dict.fromkeys(results.values())):
            names = changes.listing([name for name in results if results[name] == cause], most=20)
            yield (
                f"Since the {stage} of {names}, {changes.listing(cause)}. What is shown is from before "
                f"that. Repeat '{command}' to bring it up to date."
            )


def from_other_versions(run: Run, results: dict[str, Any]) -> list[str]:
    """A warning for the terminal alone, since what an earlier release stored is to open unchanged."""
    names = [
        name
        for name in table_results.fitted(results["analyses"])
        if read_stamp(run.directory.fit(name)).get("version") != __version__
    ]
    sentence = (
        f"Another version of vhbb-decorr fitted {changes.listing(names)}, and this one may find other "
        "figures. Repeat 'fit' to bring them up to date."
    )
    return [sentence] if names else []


def all_warnings(results: dict[str, Any]) -> list[str]:
    named = [f"{name}: {text}" for name, entry in results["analyses"].items() for text in entry["warnings"]]
    return results["warnings"] + named


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, AnalysisWarning, stacklevel=4)
