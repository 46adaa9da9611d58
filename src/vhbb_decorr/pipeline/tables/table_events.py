"""The event table of `decorrelate`: the checked rows of its tables, as a selection would store them."""

import hashlib
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from coffea.processor import accumulate

from vhbb_decorr.config.analysis_config import Config, given
from vhbb_decorr.config.resolution import resolve_config
from vhbb_decorr.config.training_settings import TrainingSettings
from vhbb_decorr.foundation.digests import digest
from vhbb_decorr.foundation.documents import plain
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.foundation.events import DATA, IDENTITY
from vhbb_decorr.model.identity import as_keys
from vhbb_decorr.pipeline.directory.rundir import TABLE, RunDirectory, write_record
from vhbb_decorr.pipeline.directory.stamps import is_up_to_date
from vhbb_decorr.pipeline.tables.intake import SIGNAL, Intake
from vhbb_decorr.selection.flat_tables import BOOKKEEPING, SCORING, column_name
from vhbb_decorr.selection.store import event_store, parts


@dataclass(frozen=True, eq=False)
class StoredTables:
    """`frame` has a row for each of the tables' rows. `cuts` marks those left after each step."""

    taken: Intake
    frame: pd.DataFrame
    cuts: dict[str, np.ndarray]
    defaults: dict[str, Any]
    """What a processor would say of the analysis."""

    @classmethod
    def of(cls, taken: Intake, settings: TrainingSettings, further: Sequence[str]) -> "StoredTables":
        """With the model's columns, and those of the `further` ones that are sound numbers."""
        rows, samples = taken.samples.rows, taken.samples
        sound = [name for name in further if name in rows.columns and name not in rows.faults]
        sound = [name for name in sound if name not in (*BOOKKEEPING, *IDENTITY)]
        columns = {name: rows.columns[name] for name in sound if rows.columns[name].dtype != object}
        columns |= taken.columns
        for name, values in taken.nuisances.items():  # for later trainings in the directory
            values = (
                pd.Series(pd.factorize(values)[0]).replace(-1, np.nan) if values.dtype == object else values
            )
            columns[name] = np.append(np.asarray(values, float), np.full(rows.length - len(values), np.nan))
        protect = list(taken.protected)
        if protect and (usable := _usable_name(protect[0], columns)) != protect[0]:
            columns[usable] = columns[protect[0]]
            protect[0] = usable
        numbers = dict(zip(IDENTITY, taken.identity.numbers(taken.columns), strict=True))
        numbers = {name: as_keys(np.broadcast_to(part, rows.length)) for name, part in numbers.items()}
        ours = {"dataset": samples.processes, "process": samples.processes, "weight": samples.weights}
        # The tables' own event numbers stay as they are, and a column that has one of our names gives way.
        frame = pd.DataFrame(numbers | dict(sorted(columns.items())) | ours, copy=False)

        training = settings.model_dump(mode="json", exclude_unset=True, exclude={"device", "threads"})
        renamed = dict(zip(taken.protected, protect, strict=True))
        training |= {"inputs": taken.inputs, "protect": protect} | (
            {"nuisance": list(taken.nuisances)} if taken.nuisances else {}
        )
        training["discrete"] = [
            renamed.get(name, name) for name in settings.discrete if name not in taken.nuisances
        ]
        labels = {new: {"label": old.replace("$", "")} for old, new in renamed.items() if new != old}
        cuts = {"distinct": ~taken.repeated} if taken.repeated.any() else {}
        if protect and taken.protected[0] in taken.undefined:
            cuts["mass_defined"] = ~taken.undefined[taken.protected[0]] & ~taken.repeated
        return cls(
            taken,
            frame,
            {"all": np.ones(rows.length, bool)} | cuts,
            plain({"training": training, "columns": labels}),
        )

    @property
    def kept(self) -> np.ndarray:
        return [*self.cuts.values()][-1]

    def resolved(self, config: Config) -> Config:
        return resolve_config(config, self.defaults, self.frame.columns)

    def require_scorable(self) -> None:
        if clash := [name for name in self.taken.columns if name in BOOKKEEPING]:
            raise ConfigError(f"A fit has a column '{clash[0]}' of its own. Rename that of the table.")

    def store(self, directory: RunDirectory, config: Config) -> None:
        """Make these the events of a directory that is locked."""
        pieces = list(self._pieces())
        content = hashlib.sha256(pd.util.hash_pandas_object(self.frame, index=False).to_numpy().data)
        key = digest(content.hexdigest(), list(self.frame), [origin for origin, _ in pieces])
        processes = list(dict.fromkeys(origin["dataset"] for origin, _ in pieces))
        record = {
            "kind": TABLE,
            "key": key,
            "fileset": self.taken.samples.rows.source,
            "datasets": [
                {"name": name, "process": name, "is_mc": name != DATA, "signal": name == SIGNAL}
                for name in processes
            ],
            "config": given(config),
            "defaults": self.defaults,
            "columns": list(self.frame),
            "luminosity": None,
            "notes": [],
            "skipped_files": [],
            "collision_datasets": [DATA] * (DATA in processes),
        } | self.taken.identity.stored()
        if directory.cutflow.exists() and is_up_to_date(
            directory.record, partial(event_store.is_whole, directory.root), key=key
        ):
            write_record(directory.record, **record)
            return
        with directory.new_selection(key) as staging:
            write_record(staging.cutflow, **self._write_parts(staging.root, pieces))
            write_record(staging.record, **record)

    def _pieces(self) -> Iterator[tuple[dict[str, Any], tuple[int, np.ndarray]]]:
        """For each process in each table: where it is from, the table's first row, and its own rows."""
        rows, codes = self.taken.samples.rows, self.frame["process"].cat.codes.to_numpy()
        names = [re.sub(r"[:/\\]", "_", Path(part.source).name) for part in rows.parts]
        counts = Counter(names)
        for place, (part, start, name) in enumerate(zip(rows.parts, rows.starts, names, strict=False)):
            in_part = codes[start : start + part.length]
            for code in np.unique(in_part):
                origin = {
                    "dataset": self.frame["process"].cat.categories[code],
                    "file": name if counts[name] == 1 else f"{place}/{name}",
                    "entries": part.length,
                    "source": f"{place:06d}{code:06d}",
                }
                yield origin, (start, np.flatnonzero(in_part == code))

    def _write_parts(self, folder: Path, pieces: list[Any]) -> dict[str, Any]:
        """Returns the content of cutflow.json."""
        counts, names, pending = [], [], folder / "pending"
        event_store.reopen(folder, pending)  # what a killed command left
        values = {
            name: self.frame[name].to_numpy() for name in self.frame if name not in ("dataset", "process")
        }
        for origin, (start, entries) in pieces:
            process, kept = origin["dataset"], entries[self.kept[start + entries]]
            columns = {name: column[start + kept] for name, column in values.items()} | {parts.ENTRY: kept}
            steps = {cut: int(left[start + entries].sum()) for cut, left in self.cuts.items()}
            counts.append(
                {"cutflow": {process: steps}, "yields": {process: {"all": columns["weight"].sum()}}}
            )
            names.append(f"{origin['source']}-0")
            parts.write_part(pending, names[-1], {"dataset": process, "process": process}, columns)
        event_store.publish(pending, folder, {None: names}, [], [origin for origin, _ in pieces], [DATA])
        return accumulate(counts)


def _usable_name(name: str, columns: Any) -> str:
    """The name under which a fit's expressions can reach a column: m-ll would be a difference."""
    if name.isidentifier() and column_name(name) == name and name not in SCORING:
        return name
    usable = column_name(re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_"))
    while usable in (*columns, *BOOKKEEPING, *IDENTITY):
        usable += "_"
    return usable
