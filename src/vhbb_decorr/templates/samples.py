"""A fit config's paths, which name processes, datasets and variations where cabinetry's name files."""

from collections.abc import Sequence
from pathlib import PurePosixPath

import numpy as np
import pandas as pd

from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_schema import Nuisance, Template, applies
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.foundation.events import DATA, EventTable
from vhbb_decorr.foundation.settings import suggest

NOMINAL = "nominal"
_ORIGIN, _PROCESS = "(origin)", "(process)"
"""Columns that say where an alternative's events were found, and from which process a sample's come."""


def arranged(events: EventTable, config: FitConfig) -> EventTable:
    """The events with a `process` for each of the config's samples, and its alternatives as variations.

    Arranging them again changes nothing.
    """
    alternatives = {
        _key(nuisance, side): _alternative(events, config, nuisance, side)
        for nuisance, side in _overrides(config)
        if _key(nuisance, side) not in events.variations
    }
    own = {key for key in events.variations if key.startswith("(")}
    others = {key: t if key in own else as_samples(t, config) for key, t in events.variations.items()}
    return EventTable(as_samples(events.nominal, config), others | alternatives)


def table_of(nuisance: Nuisance, side: Template, config: FitConfig) -> str | None:
    """The variation of the arranged events that one side of a systematic reads; None is the nominal table."""
    return _key(nuisance, side) if side.paths else _tree(side, config)


def origins(events: EventTable, nuisance: Nuisance) -> set[str]:
    """The variations, or NOMINAL, in which the arranged events of a systematic's paths were found."""
    keys = {_key(nuisance, side) for side in (nuisance.up, nuisance.down)} & events.variations.keys()
    return {name for key in keys for name in events.variations[key][_ORIGIN].unique()}


def samples_of(events: EventTable, processes: Sequence[str]) -> tuple[str, ...]:
    """These processes, and the samples of the arranged events that were made from them."""
    table = events.nominal
    made = table["process"][table[_PROCESS].isin(processes)].unique() if _PROCESS in table else ()
    return tuple(dict.fromkeys([*processes, *made]))


def as_samples(table: pd.DataFrame, config: FitConfig) -> pd.DataFrame:
    """The table without the events that are only alternatives, and with the samples that a path defines."""
    samples = [sample for sample in config.blocks.samples if not sample.data]
    nominal = _spellings([path for sample in samples for path in (sample.name, *(sample.sample_path or ()))])
    spare = {
        path
        for nuisance, side in _overrides(config)
        for path in _spellings(side.paths) - nominal - set(nuisance.samples or ())
    }
    if spare:
        table = table[~_named(table, list(spare))].reset_index(drop=True)
    present = set(table["process"].unique()) if samples else set()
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


def _alternative(events: EventTable, config: FitConfig, nuisance: Nuisance, side: Template) -> pd.DataFrame:
    """The events that the paths name, once under the name of each sample that they stand in for."""
    tree, where = _tree(side, config), f"{config.source}: the systematic '{nuisance.name}'"
    if tree is not None and tree not in events.variations:
        raise ConfigError(f"{where} has an unknown Tree. {suggest(tree, events.variations)}")
    tables = {NOMINAL: events.nominal, **events.variations}
    direction, parts = "up" if side is nuisance.up else "down", []
    for path in side.paths:
        spelt = {_bare(text + end) for text in _spellings([path]) for end in ("", direction)}
        variation = next((name for name in events.variations if _bare(name) in spelt), None)
        holder = next(
            (name for name in (tree or NOMINAL, *tables) if _named(tables[name], [path]).any()), None
        )
        if holder is not None:
            if nuisance.samples is None:
                raise ConfigError(f"{where} would replace every sample by '{path}'. Give it Samples.")
            found = tables[holder][_named(tables[holder], [path])]
            parts += [found.assign(process=name, **{_ORIGIN: holder}) for name in nuisance.samples]
        elif variation is not None:
            table = as_samples(tables[variation], config)
            varied = [name for name in table["process"].unique() if applies(nuisance.samples, name)]
            parts.append(table[table["process"].isin(varied)].assign(**{_ORIGIN: variation}))
        else:
            labels = [
                table[key] for table in tables.values() for key in ("process", "dataset") if key in table
            ]
            known = {str(name) for own in labels for name in own.unique()} | set(events.variations)
            raise ConfigError(
                f"{where} names '{path}', which is no selected process, dataset or variation. "
                + suggest(path, known - {DATA})
            )
    return pd.concat(parts, ignore_index=True)


def _bare(name: str) -> str:
    """A fileset's `scaleup` is the variation `scale_up`."""
    return name.replace("_", "").lower()
