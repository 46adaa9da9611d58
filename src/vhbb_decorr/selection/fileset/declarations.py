"""What a fileset's metadata and the config say together, checked before any file is opened."""

import difflib
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from unicodedata import normalize

from vhbb_decorr.config.analysis_config import Config
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.foundation.settings import suggest
from vhbb_decorr.selection.fileset.dataset import IS_DATA, SPELLINGS, STREAM, Dataset, names_observed_data
from vhbb_decorr.selection.fileset.extensions import overlap_notes, samples, with_relatives
from vhbb_decorr.selection.fileset.loading import Fileset
from vhbb_decorr.selection.fileset.normalisation import check_years, one_set_of_corrections
from vhbb_decorr.selection.fileset.varied_datasets import VariedDatasets, varied_datasets

_MAY_BE_DATA = re.compile(
    rf"(?<![a-z])(data(?!set)|obs(erved)?(?![a-z])|collisions?)|(?-i:(?<=[a-z])Data(?!set))|{STREAM}",
    re.IGNORECASE,
)
_OTHER_WORDS = {
    "xsec": r"xs(ec(tion)?)?(.?[pf]b)?|x.?sec.*|cross.?sec.*|sigma",
    "sumw": r"sum.?(of.?)?(gen.?)?weights?|genEventSumw|sow",
    "isMC": r"is.?(data|mc)",
    "variation": r"variation|syst(ematic)?",
}
# Catalogues and generators write these, and nobody expects them to change a result.
_DESCRIPTIVE = re.compile(
    r"comments?|descr(iption)?|doc|notes?|info|(short|long|dataset)?_?name|dataset|(primary|sub)_?dataset|nick(name)?"
    r"|das.*|dbs.*|did|dsid|id|doi|url|source|origin|reference|campaign|era|period|version|tag|tier|size|format"
    r"|nano.*|n_?(events|evts|files|entries).*|num_?(entries|events|files)|generator|seeds?|sumw2"
    r"|xsec_(error|unc.*|source)|.*_included|placeholder_xsec",
    re.IGNORECASE,
)
_CURES = {
    r".*lumi.*": "The config's 'luminosity' takes a number, or one for each year.",
    r"k.?fac.*|.*eff.*|br|branching.*|.*scale.*|.*weight.*|norm.*|sf|factor": "Give a factor as 'weight'.",
    r"cuts?|sel(ection)?s?|filters|mask|where|query|veto": "Give a cut as 'filter'.",
    r"files|tree_?(name)?|friends?": "'files', 'treename' and 'friends' stand in the fileset, beside 'metadata'.",
}


@dataclass(frozen=True)
class Declarations:
    """The fileset with all that follows from its metadata. With `as_yields`, weights need no xsec."""

    fileset: Fileset
    config: Config
    as_yields: bool
    samples: list[list[Dataset]]
    varied: VariedDatasets
    notes: tuple[str, ...]
    unstated: frozenset[str]
    """The datasets of which nothing says whether they are simulated."""


def declarations(fileset: Fileset, config: Config, as_yields: bool) -> Declarations:
    fileset = with_relatives(fileset.with_metadata(config.input.datasets))
    for dataset in fileset.datasets:
        _check_metadata(dataset, as_yields, fileset.where(dataset))
    unstated = frozenset(
        d.name for d in fileset.datasets if d.is_mc is None and not (d.xsec or d.signal or d.variation)
    )
    if as_yields:
        fileset = replace(fileset, datasets=tuple(_with_kind(d, fileset.where(d)) for d in fileset.datasets))
    _check_processes(fileset, config)
    notes = check_years(fileset, config.luminosity)
    varied = varied_datasets(fileset, [systematic.name for systematic in config.systematics])
    found = samples(fileset)
    notes += [*overlap_notes(found), *varied.notes, *_unstated_scales(fileset, config, as_yields)]
    notes += [*_unused_keys(fileset, config), *_unvaried_data(fileset, config)]
    notes += one_set_of_corrections(fileset, config)
    return Declarations(fileset, config, as_yields, found, varied, tuple(notes), unstated)


def _check_metadata(dataset: Dataset, as_yields: bool, where: str) -> None:
    """Refuse simulation whose metadata cannot normalise it. A dataset with none at all may be counted."""
    if dataset.is_mc is False or dataset.from_data or dataset.is_bare:
        return
    values = {
        "xsec": dataset.xsec,
        "process": dataset.process,
        "sumw": dataset.sumw,
        "variation": dataset.variation,
    }
    for key in [key for key, value in values.items() if value is None]:
        for other in dataset.other_keys:
            # sumw2 is one letter from sumw, and no slip.
            if difflib.get_close_matches(other.lower(), [key], cutoff=0.8) and other not in (
                "sumw2",
                "variations",
            ):
                raise ConfigError(f"{where}: unknown metadata '{other}'. Did you mean '{key}'?")
    if dataset.xsec is not None:
        return
    for key, value in (values | {"isMC": dataset.is_mc}).items():  # they would pass for yields in silence
        for other in dataset.other_keys if value is None and key in _OTHER_WORDS else ():
            if re.fullmatch(_OTHER_WORDS[key], other, re.IGNORECASE):
                raise ConfigError(
                    f"{where}: has no xsec, and the unknown metadata '{other}'. Did you mean '{key}'? If it "
                    "should have no effect, remove it."
                )
    if not as_yields or dataset.sumw is not None:
        raise ConfigError(
            f"{where}: its metadata has no xsec. Give the cross section in pb, or for data isMC: false."
            + as_yields * " If its weights are yields already, remove sumw."
        )


def _with_kind(dataset: Dataset, where: str) -> Dataset:
    """Flat files do not show whether they are simulated, so the name has to."""
    if dataset.is_mc is None and dataset.xsec is None and dataset.variation is None:
        if IS_DATA.fullmatch(dataset.label):
            return replace(dataset, is_mc=False)
        if _MAY_BE_DATA.search(dataset.label):
            raise ConfigError(
                f"{where}: is named like collision data. Set isMC in its metadata: false if it is, and true "
                "if it is a signal or a background."
            )
    return replace(dataset, is_mc=dataset.is_mc is not False)


def _check_processes(fileset: Fileset, config: Config) -> None:
    processes = {dataset.label for dataset in fileset.datasets} - {DATA}
    spellings: dict[str, str] = {}
    for name in sorted(processes):  # or part of the signal would be fitted as a background
        if (other := spellings.setdefault(normalize("NFKC", name).casefold().rstrip("."), name)) != name:
            raise ConfigError(
                f"{fileset.source}: the processes '{other}' and '{name}' look alike. Spell them one way."
            )
    for systematic in config.systematics:
        for name in systematic.processes or ():
            if name not in processes:
                raise ConfigError(
                    f"Systematic '{systematic.name}': {fileset.source} has no simulated process '{name}'. "
                    f"{suggest(name, processes)}"
                )


def _unused_keys(fileset: Fileset, config: Config) -> Iterator[str]:
    """A note for each key that changes nothing, unless it only describes a dataset."""
    unused: dict[tuple[str, str], list[str]] = {}
    for dataset in fileset.datasets:
        in_config = config.input.datasets.get(dataset.name, {})
        for key in dataset.other_keys:
            if key in in_config or not _DESCRIPTIVE.fullmatch(key):
                cures = (cure for keys, cure in _CURES.items() if re.fullmatch(keys, key, re.IGNORECASE))
                unused.setdefault((key, next(cures, f"We read {', '.join(SPELLINGS)}.")), []).append(
                    dataset.name
                )
        for key in _unused_on_data(dataset, fileset) if dataset.is_mc is False else ():
            cure = "These are observed data. For a background made of data, give both its 'process' and a 'weight'."
            unused.setdefault((key, cure), []).append(dataset.name)
    for (key, cure), names in unused.items():
        more = f" and {len(names) - 1} more" * (len(names) > 1)
        yield f"Dataset '{names[0]}'{more}: the metadata '{key}' is not used. {cure}"


def _unused_on_data(dataset: Dataset, fileset: Fileset) -> list[str]:
    if dataset.weight not in (None, "1", "1.0", "-1", "-1.0"):  # those are dummies
        raise ConfigError(
            f"{fileset.where(dataset)}: observed data weigh 1. Remove 'weight'; or, for a background made of "
            "these events, name that as its 'process'."
        )
    predicted = {other.label for other in fileset.datasets if other.is_mc is not False}
    is_named = dataset.process and not names_observed_data(dataset.process)
    given = {
        "weight": dataset.weight,
        "signal": dataset.signal,
        "process": is_named and (dataset.filter or dataset.process in predicted),
    }
    return [key for key, value in given.items() if value]


def _unvaried_data(fileset: Fileset, config: Config) -> Iterator[str]:
    """A processor varies simulation only."""
    from_data = {dataset.label for dataset in fileset.datasets if dataset.from_data}
    for item in config.systematics:
        for name in (
            sorted(from_data.intersection(item.processes or ())) if item.effect != "normalisation" else ()
        ):
            yield (
                f"The systematic '{item.name}' does NOT vary the collision data in '{name}'. For that, list them "
                "again as a dataset with a 'variation' and another 'weight'."
            )


def _unstated_scales(fileset: Fileset, config: Config, as_yields: bool) -> Iterator[str]:
    simulated = [dataset for dataset in fileset.datasets if dataset.is_mc is not False]
    if not any(dataset.xsec for dataset in simulated):
        if as_yields and simulated and config.input.sumw:
            yield "input.sumw is NOT used, because no dataset has an xsec: the weights are yields as they stand."
        return
    if as_yields and (plain := [d.name for d in simulated if not (d.xsec or d.from_data)]):
        yield (
            f"The weights of {', '.join(plain)} are taken as yields, because there is no xsec, while other "
            "datasets are normalised to theirs."
        )
    # The default is the paper's, which suits no collision data and no other analysis.
    if "luminosity" not in config.model_fields_set and (as_yields or len(simulated) < len(fileset.datasets)):
        yield f"The config gives no luminosity, so cross sections are multiplied by {config.luminosity:g} fb⁻¹."
