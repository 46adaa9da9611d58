"""One dataset of a fileset, and its metadata in the spellings that people use."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.selection.fileset.files import File

# Our name for an item of metadata, then the spellings that we read. The later ones are PocketCoffea's.
SPELLINGS = {
    "process": ("process", "sample"),
    "xsec": ("xsec",),
    "sumw": ("sumw", "sum_genweights"),
    "isMC": ("isMC", "is_mc"),
    "signal": ("signal",),
    "year": ("year",),
    "part": ("part",),
    "extends": ("extends",),
    "variation": ("variation",),
    "varies": ("varies",),
    "filter": ("filter",),
    "weight": ("weight",),
}
NOMINAL = ("nominal", "nom", "central", "nosys", "none", "default", "baseline")
_WORDS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
STREAM = (
    r"run20\d\d[a-z]|physics_main|^(met|muon\d?)(_?20\d\d.*)?$"
    r"|^(jetht|jetmet\d?|egamma\d?|muoneg|btagcsv|(single|double)(mu|muon|eg|electron|photon))([^a-z]|$)"
)
"""The names of CMS's and ATLAS's trigger streams."""
# data, Data_B, data15, data_2018A
IS_DATA = re.compile(r"data([-_. ]?(run)?\d+([-_.]\d+)?)?([-_. ]?[a-l])?", re.IGNORECASE)
_OBSERVED = re.compile(rf"^({IS_DATA.pattern}|obs(erved)?|collisions?)$|{STREAM}", re.IGNORECASE)


@dataclass(frozen=True)
class Dataset:
    """Files that share one cross section (in pb). What the metadata leaves open is None or empty.

    `part` tells apart the samples of one process. `extends` names the dataset that this one adds events
    to, and `varies` those that it replaces in its `variation`. `filter` and `weight` are formulas for this
    dataset alone. With `from_data`, it is collision data that stand for a process, so `is_mc` is true.
    """

    name: str
    files: tuple[File, ...]
    process: str | None = None
    xsec: float | None = None
    sumw: float | None = None
    is_mc: bool | None = None
    signal: bool = False
    other_keys: tuple[str, ...] = ()
    years: tuple[str, ...] = ()
    part: str | None = None
    extends: str | None = None
    variation: str | None = None
    varies: tuple[str, ...] = ()
    filter: str | None = None
    weight: str | None = None
    from_data: bool = False

    @property
    def label(self) -> str:
        """The `process` of its events."""
        return DATA if self.is_mc is False else self.process or self.name

    @property
    def is_bare(self) -> bool:
        """Whether it came with no metadata at all."""
        return self == Dataset(self.name, self.files)


def describe(dataset: Dataset, metadata: Any, where: str) -> Dataset:
    """`dataset` with this metadata laid over its own."""
    if not isinstance(metadata, Mapping):
        raise ConfigError(f"{where}: metadata must be a map with process and xsec, not {metadata!r:.60}.")
    given = {}
    for key, spellings in SPELLINGS.items():
        values = [metadata[word] for word in spellings if metadata.get(word) not in (None, "")]
        if values:
            given[key] = values[0]
        if key in ("sumw", "isMC") and len({_comparable(value) for value in values}) > 1:
            raise ConfigError(f"{where}: {' and '.join(spellings)} mean the same, and differ. Remove one.")
    other = set(map(str, metadata)).difference(*SPELLINGS.values())
    changes: dict[str, Any] = {"other_keys": tuple(sorted(other.union(dataset.other_keys)))}
    for key in given.keys() & {"process", "part", "extends", "variation"}:
        changes[key] = _name(given[key], key, where)
    if changes.get("variation", "").lower() in NOMINAL:
        changes["variation"] = None
    for key, field in (("year", "years"), ("varies", "varies")):
        if key in given:
            listed = given[key] if isinstance(given[key], list | tuple) else [given[key]]
            changes[field] = tuple(sorted({_name(value, key, where) for value in listed}))
    for key, field in (("isMC", "is_mc"), ("signal", "signal")):
        if key in given:
            changes[field] = _truth(given[key], key, where)
    for key in given.keys() & {"filter", "weight"}:
        changes[key] = _formula(given[key], key, where)
    if dataset.from_data:  # this metadata may say otherwise
        dataset = replace(dataset, is_mc=False, from_data=False)
    dataset = replace(dataset, **changes)
    if dataset.is_mc is None and (dataset.process or "").lower() == DATA:
        dataset = replace(dataset, is_mc=False)
    if dataset.is_mc is False:  # data often carries a dummy xsec such as -1
        if dataset.weight and dataset.process and not names_observed_data(dataset.process):
            return replace(dataset, is_mc=True, from_data=True, xsec=None, sumw=None)
        if dataset.variation:
            raise ConfigError(f"{where}: collision data cannot be the variation '{dataset.variation}'.")
        return dataset
    numbers: dict[str, Any] = {
        key: _positive(given[key], key, where) for key in ("xsec", "sumw") if key in given
    }
    dataset = replace(dataset, **numbers)
    if dataset.label == DATA:
        if dataset.is_mc or dataset.xsec or dataset.sumw:
            raise ConfigError(
                f"{where}: '{DATA}' means collision data. Set isMC to false, or name a process."
            )
        return dataset if dataset.is_bare else replace(dataset, is_mc=False)
    return dataset


def names_observed_data(process: str) -> bool:
    return any(_OBSERVED.search(name) for name in (process, re.sub(r"(?i)^data[-_. ]?", "", process)))


def _comparable(value: Any) -> Any:
    word = str(value).strip().lower()
    try:
        return float(_WORDS.get(word, word))
    except ValueError:
        return word


def _formula(value: Any, key: str, where: str) -> str:
    is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not (is_number or (isinstance(value, str) and value.strip())):
        raise ConfigError(f"{where}: {key} must be an expression or a number, not {value!r:.60}.")
    return str(value).strip()


def _name(value: Any, key: str, where: str) -> str:
    if isinstance(value, float) and value.is_integer():  # a year that went through a table
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, str | Integral) or not str(value).strip():
        raise ConfigError(f"{where}: {key} must be a name, not {value!r:.60}.")
    return str(value).strip()


def _truth(value: Any, key: str, where: str) -> bool:
    word = str(value).strip().lower()
    if word not in _WORDS:
        raise ConfigError(f"{where}: {key} must be true or false, not {value!r:.60}.")
    return _WORDS[word]


def _positive(value: Any, key: str, where: str) -> float:
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not 0 < number < math.inf:
        unit = " in pb" if key == "xsec" else ""
        raise ConfigError(
            f"{where}: {key} is {value!r:.60}. It must be a number{unit} above zero, such as 0.5 or 1.2e3."
        )
    return number
