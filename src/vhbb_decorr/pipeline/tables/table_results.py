"""What `decorrelate` adds to a run directory: for each result a model, scores in row order and an entry.

These stand by themselves, so they stay when another table's rows replace the events. Only a fit needs both.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from vhbb_decorr.foundation.atomic import atomic_directory, atomic_file, writing
from vhbb_decorr.foundation.digests import digest
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.model.categories import Categories
from vhbb_decorr.model.model import Model
from vhbb_decorr.model.row_identity import RowIdentity
from vhbb_decorr.pipeline.directory.rundir import STAMP, TABLE, RunDirectory, read_record, write_record

BEFORE_FIT = "before_fit"
"""In a fitted entry: the whole entry as it was, since the fit has keys of the same names."""
_ROWS = "table_rows"

Entries = dict[str, dict[str, Any]]


def unfitted(analyses: Mapping[str, Any]) -> Entries:
    """Of the analyses in results.json, those of `decorrelate`, each without its fit."""
    return {name: entry.get(BEFORE_FIT, entry) for name, entry in analyses.items() if "rows" in entry}


def fitted(analyses: Mapping[str, Any]) -> Entries:
    return {name: entry for name, entry in analyses.items() if "rows" not in entry or BEFORE_FIT in entry}


def entries(directory: RunDirectory) -> Entries:
    """The directory's results of `decorrelate`, but for any whose model `train` has since replaced."""
    if not directory.holds_tables:
        return {}
    found = unfitted(read_record(directory.results).get("analyses", {}))
    return {name: entry for name, entry in found.items() if is_own(directory, name)}


def is_own(directory: RunDirectory, name: str) -> bool:
    stamp = read_record(directory.model(name) / STAMP)
    return _ROWS in stamp if stamp else directory.holds_tables


def merged(results: dict[str, Any], own: Entries) -> dict[str, Any]:
    """The fits' `results` with these entries."""
    fits, analyses = results["analyses"], dict(own)
    for name, fit in fits.items():
        analyses[name] = fit
        if name in own:
            cautions = list(dict.fromkeys(own[name]["warnings"] + fit["warnings"]))
            analyses[name] = own[name] | fit | {"warnings": cautions, BEFORE_FIT: own[name]}
    return results | {"analyses": analyses} | ({"kind": TABLE} if own else {})


def is_current(directory: RunDirectory, name: str, events: Callable[[], pd.DataFrame]) -> bool:
    """Whether the events are the rows that this result was made from."""
    made_from = read_record(directory.model(name) / STAMP).get(_ROWS)
    return bool(made_from) and made_from == rows_key(events(), Model.load(directory.model(name)))


def rows_key(events: pd.DataFrame, model: Model) -> str | None:
    """What the model reads of the simulated rows, in any order. None if the events lack some of it."""
    names = list(dict.fromkeys([*model.columns, *model.protected, *RowIdentity.of(model).columns]))
    if not set(names) <= set(events) - {"dataset", "process", "weight"}:
        return None
    rows = events.loc[events["process"] != DATA, [*names, "process", "weight"]]
    return digest(int(np.sum(pd.util.hash_pandas_object(rows, index=False).to_numpy())))


def store(
    directory: RunDirectory,
    name: str,
    entry: dict[str, Any],
    model: Model,
    scores: pd.DataFrame,
    source: Path | None,
    rows: str | None,
    before: Callable[[], object],
) -> None:
    """Add or replace one result. `before` is called once nothing else can run out of space.

    A model from the folder `source` brings its categories along. `rows` is the `rows_key` of its events.
    """
    results = read_record(directory.results) or {"analyses": {}}

    def save(analyses: Mapping[str, Any]) -> None:
        write_record(directory.results, **(results | {"kind": TABLE, "analyses": analyses}))

    if not directory.results.exists():
        save({})  # from here on the folder is known as ours, even after a kill
    others = {other: own for other, own in results["analyses"].items() if other != name}
    with atomic_directory(directory.model(name)) as folder, atomic_file(directory.scores(name)) as file:
        model.save(folder)
        stamp = {"key": digest((folder / "model.json").read_bytes()), _ROWS: rows}
        if source and (source / "categories.json").exists():
            Categories.load(source).save(folder)
            stamp["source"] = str(source.absolute())
        write_record(folder / STAMP, **stamp)
        with file.open("wb") as stream:
            scores.to_parquet(stream, index=False)
        before()
        save(others)  # the old figures go before the renames, so that they never stand beside the new scores
        with writing(directory.report):
            directory.report.unlink(missing_ok=True)
    save(others | {name: entry})


def with_categories(directory: RunDirectory, name: str, categories: Categories) -> pa.Table | None:
    """The stored scores with a column `category`, if `decorrelate` wrote them."""
    if not is_own(directory, name) or not directory.scores(name).exists():
        return None
    with directory.scores(name).open("rb") as stream:
        table = pq.ParquetFile(stream).read()
    group = Model.load(directory.model(name)).group
    if "row" not in table.column_names or (group and group not in table.column_names):
        return None
    category = categories.assign(table["score"], table[group] if group else None, table["fold"].to_numpy())
    return table.drop_columns({"category"} & set(table.column_names)).append_column(
        "category", pa.array(category)
    )
