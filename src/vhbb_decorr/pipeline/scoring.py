"""Scores and categories, on a run directory."""

from contextlib import suppress
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from vhbb_decorr.atomic import atomic_file
from vhbb_decorr.classifier import categorise, held_out_scores
from vhbb_decorr.documents import plain
from vhbb_decorr.model.model import Model
from vhbb_decorr.pipeline.run import Run
from vhbb_decorr.pipeline.rundir import FORMAT_VERSION, STAMP, read_record
from vhbb_decorr.progress import progress
from vhbb_decorr.regions.categories import Categories
from vhbb_decorr.regions.config import load_fit_config
from vhbb_decorr.regions.settings import CategorySettings
from vhbb_decorr.selection.fingerprint import digest

_COLUMNS = ["dataset", "run", "luminosityBlock", "event", "score", "category"]


def categories_for(run: Run, scored: pd.DataFrame, settings: CategorySettings) -> Categories:
    """Thresholds on these scores; tight and loose match the cut-based analysis `cuts_paper`."""
    from vhbb_decorr.regions.category_search import choose_categories

    cuts, regions = (load_fit_config(source) for source in _sources(run))
    return choose_categories(scored, run.signal, settings, cuts, regions)


def choice_key(run: Run, settings: CategorySettings) -> str:
    """All that `categories_for` depends on, beside the events and their scores."""
    documents = [load_fit_config(source).document for source in _sources(run)]
    return digest(run.signal, settings.model_dump(), documents)


def _sources(run: Run) -> tuple[str | Path, str | Path]:
    return run.config.fit.cuts.get("cuts_paper", "cuts_paper"), run.config.fit.classifier


def basis(run: Run, name: str) -> str | None:
    """What the scores and fits of a model follow from; None until it has categories."""
    folder = run.directory.model(name)
    if not (folder / "categories.json").exists():
        return None
    return _basis(run, name, Categories.load(folder))


def _basis(run: Run, name: str, categories: Categories) -> str:
    model = read_record(run.directory.model(name) / STAMP).get("key")
    return digest(run.selection_key, run.signal, model, plain(vars(categories)))


def stored_stamp(run: Run, name: str) -> dict[str, str]:
    with suppress(OSError, ValueError):
        with run.directory.scores(name).open("rb") as stream:
            found = pq.read_schema(stream).metadata or {}
        return {key.decode(): value.decode() for key, value in found.items()}
    return {}


def score(run: Run, name: str, settings: CategorySettings, keep_count: bool = False) -> None:
    """Bring `scores/NAME.parquet` and the model's categories up to date.

    A model from elsewhere keeps its thresholds unless another number of categories is asked for. With
    `keep_count`, a model keeps the number that it has unless `settings` gives one.
    """
    folder = run.directory.model(name)
    had = Categories.load(folder) if (folder / "categories.json").exists() else None
    if had and keep_count and settings.count is None:
        settings = settings.model_copy(update={"count": had.count})
    kept = (
        had
        if had and "source" in read_record(folder / STAMP) and settings.count in (None, had.count)
        else None
    )
    choice, stamp = choice_key(run, settings), stored_stamp(run, name)
    if had and stamp.get("basis") == basis(run, name) and (kept or stamp.get("choice") == choice):
        return
    with progress(f"Scoring {name}"):
        scored = held_out_scores(Model.load(folder), run.events.nominal)
        categories = kept or categories_for(run, scored, settings)
        table = pa.Table.from_pandas(categorise(scored, categories)[_COLUMNS], preserve_index=False)
    stamp = {"format_version": str(FORMAT_VERSION), "basis": _basis(run, name, categories), "choice": choice}
    with atomic_file(run.directory.scores(name)) as scratch, scratch.open("wb") as stream:
        pq.write_table(table.replace_schema_metadata(stamp), stream)
    categories.save(folder)  # last, so that a full disk leaves the old thresholds with the old scores
