"""results.json: the fits that still follow from the directory's events and models."""

import itertools
import warnings
from collections.abc import Iterable
from typing import Any

from vhbb_decorr.config.background_settings import FROM_DATA, SIMULATION, analysis_name
from vhbb_decorr.foundation.documents import write_json
from vhbb_decorr.foundation.errors import AnalysisWarning
from vhbb_decorr.pipeline import fitting, trained_models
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
    outdated = [directory.fit(name) for name in directory.names("fits") if name not in results["analyses"]]
    outdated += [directory.cuts(name) for name in directory.names("cuts") if name not in cuts]
    outdated += [
        directory.scores(name)
        for name in directory.names("scores")
        if name not in standing and not (name in models and scoring.has_scores(run, name))
    ]
    results = table_results.merged(results, standing)
    write_json(directory.results, results)
    for path in outdated:
        directory.retire(path)
    points.publish(run)
    return results


def all_warnings(results: dict[str, Any]) -> list[str]:
    named = [f"{name}: {text}" for name, entry in results["analyses"].items() for text in entry["warnings"]]
    return results["warnings"] + named


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, AnalysisWarning, stacklevel=4)
