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
from vhbb_decorr.selection.fileset.dataset import Dataset
from vhbb_decorr.selection.fileset.extensions import overlap_notes, samples, with_relatives
from vhbb_decorr.selection.fileset.loading import Fileset
from vhbb_decorr.selection.fileset.normalisation import check_years, one_set_of_corrections
from vhbb_decorr.selection.fileset.varied_datasets import VariedDatasets, varied_datasets

# data, Data_B, data15, data_2018A
_IS_DATA = re.compile(r"data([-_. ]?(run)?\d+([-_.]\d+)?)?([-_. ]?[a-l])?", re.IGNORECASE)
STREAM = (
    r"run20\d\d[a-z]|physics_main|^(met|muon\d?)(_?20\d\d.*)?$"
    r"|^(jetht|jetmet\d?|egamma\d?|muoneg|btagcsv|(single|double)(mu|muon|eg|electron|photon))([^a-z]|$)"
)
"""The names of CMS's and ATLAS's trigger streams."""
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
    notes += one_set_of_corrections(fileset, config)
    return Declarations(fileset, config, as_yields, found, varied, tuple(notes), unstated)


def _check_metadata(dataset: Dataset, as_yields: bool, where: str) -> None:
    """Refuse simulation whose metadata cannot normalise it. A dataset with none at all may be counted."""
    if dataset.is_mc is False or dataset.is_bare:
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
        if _IS_DATA.fullmatch(dataset.label):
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


def _unstated_scales(fileset: Fileset, config: Config, as_yields: bool) -> Iterator[str]:
    simulated = [dataset for dataset in fileset.datasets if dataset.is_mc is not False]
    if not any(dataset.xsec for dataset in simulated):
        if as_yields and simulated and config.input.sumw:
            yield "input.sumw is NOT used, because no dataset has an xsec: the weights are yields as they stand."
        return
    if as_yields and (plain := [dataset.name for dataset in simulated if not dataset.xsec]):
        yield (
            f"The weights of {', '.join(plain)} are taken as yields, because there is no xsec, while other "
            "datasets are normalised to theirs."
        )
    # The default is the paper's, which suits no collision data and no other analysis.
    if "luminosity" not in config.model_fields_set and (as_yields or len(simulated) < len(fileset.datasets)):
        yield f"The config gives no luminosity, so cross sections are multiplied by {config.luminosity:g} fb⁻¹."
