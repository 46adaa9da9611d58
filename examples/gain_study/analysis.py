"""The default analysis, step by step, on tables in memory.

It uses the package's inner stages, which may change between releases, to skip the fits and figures
that `vhbb-decorr run` would make for every model.
"""

import tempfile
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd
from distributed import Client

from vhbb_decorr.cluster.session import connect
from vhbb_decorr.config.analysis_config import Config
from vhbb_decorr.config.cluster_settings import ClusterSettings
from vhbb_decorr.config.fit_config import FitConfig, load_fit_config
from vhbb_decorr.config.training_settings import TrainingSettings
from vhbb_decorr.model.categories import Categories
from vhbb_decorr.model.identity import event_keys
from vhbb_decorr.model.model import Model
from vhbb_decorr.selection.fileset.loading import load_fileset
from vhbb_decorr.selection.selector import select_events
from vhbb_decorr.selection.store.event_store import read_events
from vhbb_decorr.templates.category_search import choose_categories
from vhbb_decorr.templates.event_stream import Events
from vhbb_decorr.training.data import TrainingData

REFERENCE = Path(str(files("vhbb_decorr") / "sample" / "fileset.json"))
SIGNAL = "VH"
INPUTS = ("mbb", "dr_bb", "deta_bb", "met", "pt_b1", "pt_b2", "ht", "dphi_met_bb")


def one_worker() -> AbstractContextManager[Client]:
    return connect(ClusterSettings(workers=1))


def selected(fileset: Path, client: Client) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        select_events(load_fileset(fileset), Config(), Path(folder), client)
        return read_events(folder).nominal


def _keys(events: pd.DataFrame) -> np.ndarray:
    return event_keys(events.run, events.luminosityBlock, events.event)


def trained(events: pd.DataFrame, seed: int, **settings: object) -> Model:
    from vhbb_decorr.training.trainer import train

    data = TrainingData.from_columns(
        events,
        inputs=INPUTS,
        protect=["mbb"],
        labels=events.process == SIGNAL,
        weights=events.weight,
        keys=_keys(events),
        group="n_jets",
    )
    return train(data, TrainingSettings(seed=seed, **settings))


def scored(events: pd.DataFrame, model: Model) -> pd.DataFrame:
    """Each event gets its score from a network that did not train on its fold."""
    return events.assign(score=model.score(events, _keys(events)), fold=model.fold(_keys(events)))


def categories_of(events: pd.DataFrame, cuts: FitConfig) -> Categories:
    """Tight and loose, with the signal efficiencies of `cuts`."""
    return choose_categories(
        Events.of(events), SIGNAL, Config().categories, cuts, load_fit_config("classifier")
    )


def categorised(events: pd.DataFrame, categories: Categories) -> pd.DataFrame:
    return events.assign(category=categories.assign(events.score, events.n_jets, events.fold))


def quantiles(events: pd.DataFrame, column: str, levels: Sequence[float]) -> np.ndarray:
    return np.quantile(events[column], levels, weights=events.weight, method="inverted_cdf")


def markdown(rows: Sequence[Mapping[str, object]], header: bool = True) -> str:
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines[0 if header else 2 :])
