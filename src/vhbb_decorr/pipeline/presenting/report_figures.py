"""The figures of the analysis that a report leads with. Those of single events never see collision data."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vhbb_decorr.assessment.model_noise import has_transforms
from vhbb_decorr.config.background_settings import SIMULATION
from vhbb_decorr.foundation.documents import read_document
from vhbb_decorr.foundation.errors import VhbbError
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.model.model import Model
from vhbb_decorr.pipeline import trained_models
from vhbb_decorr.pipeline.directory.rundir import read_record
from vhbb_decorr.pipeline.run import Run
from vhbb_decorr.report.figures import before_after, score_figures, style
from vhbb_decorr.report.figures.drawing import Plate
from vhbb_decorr.report.figures.held_out import HeldOut, scores_of
from vhbb_decorr.report.figures.naming import Naming
from vhbb_decorr.report.recommendation import Findings, Lead, base_name
from vhbb_decorr.report.sections.scan_sections import first_seeds
from vhbb_decorr.templates.formulas import sample_weights
from vhbb_decorr.templates.samples import arranged

_FOR_COMPARISON = "To compare with a plain classifier, train one here with --method plain."


@dataclass(frozen=True, eq=False)
class LeadFigures:
    picture: Plate | None = None
    plates: Sequence[Plate] = ()
    """Those of the score. There are none if the picture is from stored histograms."""
    fault: str | None = None


@dataclass(frozen=True, eq=False)
class _Before:
    """A score to set against the decorrelated one."""

    name: str
    words: str
    scores: Callable[[pd.DataFrame], np.ndarray]


def lead_figures(run: Run, findings: Findings, lead: Lead, naming: Naming) -> LeadFigures:
    fault = None
    try:
        if (folder := _model_folder(run, findings, lead)) and (
            found := _of_events(run, findings, lead, folder)
        ):
            return found
    except VhbbError as error:  # a report needs no events
        fault = f"The figures of the score are left out. {error}"
    return LeadFigures(_of_histograms(run, findings, lead, naming), fault=fault)


def _model_folder(run: Run, findings: Findings, lead: Lead) -> Path | None:
    if lead.choice:
        rows = first_seeds(findings.scan)
        own = rows[(rows["series"] == lead.choice.series) & (rows["lam"] == lead.choice.lam)]
        return run.directory.root / own["model"].iloc[0]
    name = base_name(lead.name, lead.entry)
    if lead.entry.kind == "cuts" or not (lead.name in findings.fitted or _is_current(run, name)):
        return None
    return run.directory.model(name)


def _is_current(run: Run, name: str) -> bool:
    return run.directory.holds_analysis and trained_models.is_current(run, name)


def _simulation(run: Run, as_fitted: bool) -> tuple[pd.DataFrame, np.ndarray]:
    """A fit config may leave out events and weigh the others anew."""
    source = run.config.fit.classifier if as_fitted else None
    config = run.regions(source) if source else None
    table = arranged(run.events, config).sample if config else run.events.sample
    table = table[table["process"] != DATA].reset_index(drop=True)
    return table, sample_weights(table, config) if config else table["weight"].to_numpy(float)


def _axis(run: Run, findings: Findings, lead: Lead, folder: Path) -> tuple[str, Sequence[float]] | None:
    if not lead.choice and lead.name not in findings.fitted:
        return next(((column, shape["edges"]) for column, shape in lead.entry.shapes.items()), None)
    templates = read_record((folder if lead.choice else run.directory.fit(lead.name)) / "templates.json")
    edges = [own["edges"] for own in templates["regions"].values() if own["variable"] == run.config.mass]
    return (run.config.mass, edges[-1]) if edges and run.config.mass else None


def _of_events(run: Run, findings: Findings, lead: Lead, folder: Path) -> LeadFigures | None:
    model, naming = Model.load(folder), Naming.of(run.config)
    table, weights = _simulation(run, bool(lead.choice) or lead.name in findings.fitted)
    held_out = partial(HeldOut.of, table, run.signal, weights, model.group)
    if (after := held_out(scores_of(model, table))) is None:
        return None
    name = base_name(lead.name, lead.entry)
    before = next(_befores(run, findings, model), None) if model.is_decorrelated else None
    earlier = held_out(before.scores(table)) if before else None
    curves = {style.text(name): after}
    titled = {before_after.title_after(name, not model.is_decorrelated, bool(earlier)): after}
    caption = (
        "The simulated background after a cut on the score, on events that its networks did not train on."
    )
    if before and earlier:
        curves[before.name] = earlier
        titled = {f"Before: {before.name}": earlier} | titled
        caption = f"{caption} {before_after.READING} {before.words}"
    else:
        caption = f"{caption} {before_after.READING} {_FOR_COMPARISON * model.is_decorrelated}"
    if axis := _axis(run, findings, lead, folder):
        efficiency = model.info["settings"]["working_point"]
        panels = {title: own.after_cut(efficiency, *axis) for title, own in titled.items()}
        picture: Plate | None = before_after.picture(panels, naming.axis(axis[0]), caption.strip())
    else:
        picture = _of_histograms(run, findings, lead, naming)
    return LeadFigures(picture, score_figures.plates(model, curves, naming))


def _befores(run: Run, findings: Findings, model: Model) -> Iterator[_Before]:
    """The first is the fairest."""
    if not model.info["steps"]:
        column = model.inputs[0]
        yield _Before(
            f"{style.text(column)}, as given",
            f"Before is the column {column}, which was flattened as it was given.",
            # Where it is missing, the row ranks last.
            lambda table: np.nan_to_num(table[column].to_numpy(float), nan=np.finfo(float).min),
        )
    for name, folder in _plain_models(run, findings):
        if (plain := Model.load(folder)).held_out_fraction:
            words = f"Before is {name}, a classifier trained without decorrelation."
            yield _Before(style.text(name), words, partial(scores_of, plain))
    if has_transforms(model):
        words = "Before is the same networks without the transform that flattens their score."
        if model.info["lam"] != 0:
            words += f" They had a penalty on using the mass, so a plain classifier may sculpt more. {_FOR_COMPARISON}"
        name = "no transform" if model.info["lam"] == 0 else "penalty only, no transform"
        yield _Before(name, words, partial(scores_of, model.without_transforms()))


def _plain_models(run: Run, findings: Findings) -> Iterator[tuple[str, Path]]:
    """Those of these events, by rising seed."""

    def seed(name: str) -> int:
        return read_document(run.directory.model(name) / "model.json")["info"]["seed"]

    for name in sorted((name for name in run.directory.names("models") if name in findings.plain), key=seed):
        if name in findings.fitted or _is_current(run, name):
            yield name, run.directory.model(name)
    if findings.scan is not None:
        for row in first_seeds(findings.scan).query("lam == 0").itertuples():
            if not Model.load(run.directory.root / row.model).is_decorrelated:
                yield f"{row.method} at λ = 0", run.directory.root / row.model


def _of_histograms(run: Run, findings: Findings, lead: Lead, naming: Naming) -> Plate | None:
    name, entry = lead.name, lead.entry
    if name in findings.scored:
        return before_after.of_table(name, findings.scored[name], name in findings.plain)
    if lead.choice:
        return None
    # A fit from data stores its own estimate as the background, which is flat whatever the selection does.
    source = name if entry.background == SIMULATION else base_name(name, entry)
    is_simulated = source in findings.fitted
    templates: Mapping[str, Any] = read_record(
        run.directory.fit(source if is_simulated else name) / "templates.json"
    )
    entry = findings.fitted[source] if is_simulated else entry
    names = entry.tight_regions or [
        n for n in templates["regions"] if n not in run.config.fit.control_regions
    ]
    if is_simulated:
        return before_after.of_templates(source, entry, templates, names, naming)
    if (
        not entry.background_model
        or entry.background_model.asimov_from == "simulation"
        or not entry.tight_regions
    ):
        return None
    return before_after.of_collisions(name, entry, templates, names, naming)
