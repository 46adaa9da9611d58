"""Scores and categories, on a run directory."""

import hashlib
import pickle
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from vhbb_decorr.assessment.model_noise import NoiseOf, transform_noise
from vhbb_decorr.config.analysis_config import with_options
from vhbb_decorr.config.background_settings import SIMULATION
from vhbb_decorr.config.category_settings import CategorySettings
from vhbb_decorr.foundation.atomic import atomic_file
from vhbb_decorr.foundation.digests import digest
from vhbb_decorr.foundation.documents import plain
from vhbb_decorr.foundation.progress import progress
from vhbb_decorr.model.categories import Categories
from vhbb_decorr.model.classifier import categorise, held_out_scores
from vhbb_decorr.model.columns import pick
from vhbb_decorr.model.model import Model
from vhbb_decorr.model.ranges import check_groups
from vhbb_decorr.model.row_identity import RowIdentity
from vhbb_decorr.pipeline.directory.rundir import FORMAT_VERSION
from vhbb_decorr.pipeline.directory.stamps import is_up_to_date, read_stamp
from vhbb_decorr.pipeline.run import Run
from vhbb_decorr.pipeline.scores.score_file import write_scores
from vhbb_decorr.pipeline.tables.table_results import with_categories
from vhbb_decorr.templates.event_stream import Events


def scored(events: Events, model: Model) -> Events:
    """The events that no network of theirs trained on, with `score` and `fold`, weighted to stand for all."""
    anew = partial(held_out_scores, model)
    # Only nominal scores are kept, since a variation is read once.
    nominal = keeping_scores(model, events.scratch) if events.scratch else anew
    return events.then(lambda read, table: (anew if table else nominal)(read(table)), folds=model.split.folds)


def categorised(events: Events, categories: Categories, group: str | None) -> Events:
    """The `scored` events with their `category`, and without those of a group that has no network."""

    def change(table: pd.DataFrame) -> pd.DataFrame:
        if (unscored := table["score"].isna()).any():
            table = table[~unscored].reset_index(drop=True)
        return categorise(table, categories, group).assign(fold=table["fold"])

    return events.map(change)


def categories_for(run: Run, events: Events, settings: CategorySettings) -> Categories:
    """Thresholds on the `scored` events."""
    from vhbb_decorr.templates.category_search import choose_categories

    regions = run.baseline_regions(), run.classifier_regions()
    return choose_categories(events, run.signal, settings, *regions, _transfer_order(run, settings))


def _transfer_order(run: Run, settings: CategorySettings) -> int | None:
    """That of the fit which the categories are chosen for; None for the fit to simulated templates."""
    fit = run.config.fit
    return None if (settings.optimise_for or fit.background) == SIMULATION else fit.transfer_order


def noise_of(run: Run, name: str | None, model: Model) -> NoiseOf:
    """What the transforms of `models/NAME`, or of a scan's model, mean for the figures of the run's events."""
    applied = name is not None and "source" in read_stamp(run.directory.model(name))
    return partial(transform_noise, model, applied=applied)


def choice_key(run: Run, settings: CategorySettings) -> str:
    """All that `categories_for` depends on, beside the events and their scores."""
    documents = [config and config.document for config in (run.baseline_regions(), run.classifier_regions())]
    # What the release did not have is left out while it has its default, so that its scores stay current.
    order, drops = _transfer_order(run, settings), run.config.fit.overflow == "drop"
    others = [order, drops] if order is not None or drops else []
    return digest(run.signal, settings.model_dump(exclude={"optimise_for"}), documents, *others)


def basis(run: Run, name: str) -> str | None:
    """What the scores and fits of a model follow from; None until it has categories."""
    folder = run.directory.model(name)
    if not (folder / "categories.json").exists():
        return None
    return _basis(run, name, Categories.load(folder))


def _basis(run: Run, name: str, categories: Categories) -> str:
    model = read_stamp(run.directory.model(name)).get("key")
    return digest(run.selection_key, run.signal, model, plain(vars(categories)))


def has_scores(run: Run, name: str) -> bool:
    """Whether the stored scores are those of this model and its categories, on these events."""
    return (current := basis(run, name)) is not None and is_up_to_date(
        run.directory.scores(name), basis=current
    )


def score(run: Run, name: str, settings: CategorySettings, keep_count: bool = False) -> None:
    """Bring `scores/NAME.parquet` and the model's categories up to date.

    A model from elsewhere keeps its thresholds unless another number of categories is asked for. With
    `keep_count`, a model keeps the number that it has, and the fit that they were chosen for, unless
    `settings` gives a number.
    """
    folder = run.directory.model(name)
    model = Model.load(folder)
    run = run.for_model(model)
    had = Categories.load(folder) if (folder / "categories.json").exists() else None
    if had and keep_count and settings.count is None:
        settings = settings.model_copy(update={"count": had.count})
        before = read_stamp(run.directory.scores(name)).get("transfer_order")
        if before and not settings.optimise_for and run.config.fit.background == SIMULATION:
            run = run.configured(
                with_options(run.config, "fit", background="data", transfer_order=int(before))
            )
    kept = had if had and "source" in read_stamp(folder) and settings.count in (None, had.count) else None
    choice = choice_key(run, settings)
    if has_scores(run, name) and (kept or is_up_to_date(run.directory.scores(name), choice=choice)):
        return
    with progress(f"Scoring {name}"):
        if model.group:
            groups = pick(run.events.sample, [model.group])[model.group].to_numpy()
            check_groups(model.group, groups, model.networks, whole=True)
        events = scored(run.events, model)
        categories = kept or categories_for(run, events, settings)
        stamp = {
            "format_version": str(FORMAT_VERSION),
            "basis": _basis(run, name, categories),
            "choice": choice,
        }
        if (order := _transfer_order(run, settings)) is not None:
            stamp["transfer_order"] = str(order)
        with atomic_file(run.directory.scores(name)) as scratch, scratch.open("wb") as stream:
            if table := with_categories(run.directory, name, categories):  # decorrelate's keep their order
                pq.write_table(table.replace_schema_metadata(stamp), stream)
            else:
                write_scores(stream, run, name, events, model.group, categories, stamp)
    categories.save(folder)  # last, so that a full disk leaves the old thresholds with the old scores


def keeping_scores(model: Model, folder: Path) -> Callable[[pd.DataFrame], pd.DataFrame]:
    """`held_out_scores` of this model, kept in `folder` if possible, since every sum reads the events again."""
    if model.held_out_fraction < 1:  # it drops rows and changes weights too
        return partial(held_out_scores, model)
    networks = [(group, [network.stored() for network in folds]) for group, folds in model.networks.items()]
    content = pickle.dumps((model.columns, model.split, RowIdentity.of(model), networks))
    return partial(_kept_or_scored, model, hashlib.sha256(content).digest(), folder)


def _kept_or_scored(model: Model, key: bytes, folder: Path, table: pd.DataFrame) -> pd.DataFrame:
    """The file is named for the model and for every value that it reads, so it is never stale."""
    content = hashlib.sha256(key)
    for name in filter(table.__contains__, (*model.columns, *RowIdentity.of(model).columns)):
        content.update(pd.util.hash_array(table[name].to_numpy()).data)
    path = folder / f"{content.hexdigest()}.npz"
    with suppress(OSError, EOFError, BadZipFile), path.open("rb") as stream, np.load(stream) as kept:
        return table.assign(**kept)
    scored, unfinished = held_out_scores(model, table), folder / f"{uuid.uuid4().hex}.npz"
    with suppress(OSError):
        np.savez(unfinished, score=scored["score"].to_numpy(), fold=scored["fold"].to_numpy())
        unfinished.replace(path)
    return scored
