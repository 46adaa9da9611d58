"""A fit config's paths, which name processes, datasets and variations where cabinetry's name files."""

from collections.abc import Collection, Sequence
from functools import cache
from pathlib import PurePosixPath

import numpy as np
import pandas as pd

from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_schema import Nuisance, Template, applies
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.foundation.settings import suggest
from vhbb_decorr.templates.event_stream import Events, Reader
from vhbb_decorr.templates.histograms import NOMINAL

_PROCESS = "(process)"
"""The column that says from which process a sample's events come."""


def arranged(events: Events, config: FitConfig) -> Events:
    """The events with a `process` for each of the config's samples, and its alternatives as variations."""
    present = frozenset(_without_spares(events.sample, config)["process"].unique())
    _refuse_twins(config, present)
    routes = {
        _key(nuisance, side): (nuisance.samples, _routes(events, config, nuisance, side))
        for nuisance, side in _overrides(config)
    }

    def step(read: Reader, table: str | None) -> pd.DataFrame:
        if table not in routes:
            return _as_samples(read(table), config, present)
        samples, paths = routes[table]
        parts = []
        for holder, path in paths:
            rows = read(None if holder == NOMINAL else holder)
            if path is None:
                rows = _as_samples(rows, config, present)
                varied = [name for name in rows["process"].unique() if applies(samples, name)]
                parts.append(rows[rows["process"].isin(varied)])
            else:
                parts += [rows[_named(rows, [path])].assign(process=name) for name in samples or ()]
        return pd.concat(parts, ignore_index=True)

    found = {key: frozenset(holder for holder, _ in own) for key, (_, own) in routes.items()}
    return events.then(step, variations=(*events.variations, *routes), origins=found)


def table_of(nuisance: Nuisance, side: Template, config: FitConfig) -> str | None:
    """The variation of the arranged events that one side of a systematic reads; None is the nominal table."""
    return _key(nuisance, side) if side.paths else _tree(side, config)


def origins(events: Events, nuisance: Nuisance) -> set[str]:
    """The variations, or NOMINAL, in which the arranged events of a systematic's paths were found."""
    return {
        name for side in (nuisance.up, nuisance.down) for name in events.origins.get(_key(nuisance, side), ())
    }


def samples_of(events: Events, processes: Sequence[str]) -> tuple[str, ...]:
    """These processes, and the samples of the arranged events that were made from them."""
    table = events.sample
    made = table["process"][table[_PROCESS].isin(processes)].unique() if _PROCESS in table else ()
    return tuple(dict.fromkeys([*processes, *made]))


def _refuse_twins(config: FitConfig, present: Collection[str]) -> None:
    """In cabinetry a Tree tells two samples of one file apart. Here it does not."""
    seen: dict[object, str] = {}
    for sample in (sample for sample in config.blocks.samples if not sample.data):
        paths = (sample.name,) if sample.name in present else sample.sample_path or (sample.name,)
        names = frozenset(min(_spellings([path]), key=len) for path in paths)
        if (
            other := seen.setdefault((names, sample.weight, sample.filter, sample.regions), sample.name)
        ) != sample.name:
            raise ConfigError(
                f"{config.source}: the samples '{other}' and '{sample.name}' would hold the same events, since a "
                "sample's Tree is not read. Make each a process of the fileset, and give the sample its name."
            )


def _without_spares(table: pd.DataFrame, config: FitConfig) -> pd.DataFrame:
    """The table without the events that are only alternatives."""
    samples = [sample for sample in config.blocks.samples if not sample.data]
    nominal = _spellings([path for sample in samples for path in (sample.name, *(sample.sample_path or ()))])
    spare = {
        path
        for nuisance, side in _overrides(config)
        for path in _spellings(side.paths) - nominal - set(nuisance.samples or ())
    }
    return table[~_named(table, list(spare))].reset_index(drop=True) if spare else table


def _as_samples(table: pd.DataFrame, config: FitConfig, present: Collection[str]) -> pd.DataFrame:
    """With the samples that a path defines, which are those that are not `present` as processes."""
    table = _without_spares(table, config)
    samples = [sample for sample in config.blocks.samples if not sample.data]
    parts = {s.name: _named(table, s.sample_path) for s in samples if s.name not in present and s.sample_path}
    if not any(rows.any() for rows in parts.values()):
        return table
    used = np.any(list(parts.values()), axis=0)
    copies = [
        table[rows].assign(**{_PROCESS: table["process"][rows]}, process=name)
        for name, rows in parts.items()
        if rows.any()
    ]
    listed = table["process"].isin([sample.name for sample in samples]).to_numpy()
    # A process that is a sample itself gives up a dataset that another sample takes, but stays if named whole.
    whole = table["process"].isin(_spellings([p for s in samples for p in s.sample_path or ()])).to_numpy()
    return pd.concat([table[~used | (listed & whole)], *copies], ignore_index=True)


def _overrides(config: FitConfig) -> list[tuple[Nuisance, Template]]:
    return [(n, side) for n in config.blocks.systematics for side in (n.up, n.down) if side.paths]


def _key(nuisance: Nuisance, side: Template) -> str:
    return f"({nuisance.name}, {'up' if side is nuisance.up else 'down'})"


def _tree(side: Template, config: FitConfig) -> str | None:
    return None if side.tree in (NOMINAL, *(sample.tree for sample in config.blocks.samples)) else side.tree


def _spellings(paths: Sequence[str]) -> set[str]:
    return {text for path in paths for text in (path, PurePosixPath(path).name.removesuffix(".root"))}


def _named(table: pd.DataFrame, paths: Sequence[str]) -> np.ndarray:
    """The simulated rows of the processes or datasets that these paths name."""
    found = [table[key].isin(_spellings(paths)).to_numpy() for key in ("process", "dataset") if key in table]
    return np.any(found, axis=0) & (table["process"] != DATA).to_numpy()


def _routes(
    events: Events, config: FitConfig, nuisance: Nuisance, side: Template
) -> list[tuple[str, str | None]]:
    """For each path: the table that holds the events which it names, and the path unless it names that table."""
    tree, where = _tree(side, config), f"{config.source}: the systematic '{nuisance.name}'"
    if tree is not None and tree not in events.variations:
        raise ConfigError(f"{where} has an unknown Tree. {suggest(tree, events.variations)}")

    @cache
    def labels(name: str) -> pd.DataFrame:
        table = events.outlined(None if name == NOMINAL else name)
        return table[[key for key in ("process", "dataset") if key in table]].drop_duplicates()

    tables, direction = (NOMINAL, *events.variations), "up" if side is nuisance.up else "down"
    routes: list[tuple[str, str | None]] = []
    for path in side.paths:
        spelt = {_bare(text + end) for text in _spellings([path]) for end in ("", direction)}
        variation = next((name for name in events.variations if _bare(name) in spelt), None)
        holder = next(
            (name for name in (tree or NOMINAL, *tables) if _named(labels(name), [path]).any()), None
        )
        if holder is not None:
            if nuisance.samples is None:
                raise ConfigError(f"{where} would replace every sample by '{path}'. Give it Samples.")
            routes.append((holder, path))
        elif variation is not None:
            routes.append((variation, None))
        else:
            known = {str(label) for name in tables for label in labels(name).to_numpy().flat}
            raise ConfigError(
                f"{where} names '{path}', which is no selected process, dataset or variation. "
                + suggest(path, (known | set(events.variations)) - {DATA})
            )
    return routes


def _bare(name: str) -> str:
    """A fileset's `scaleup` is the variation `scale_up`."""
    return name.replace("_", "").lower()
