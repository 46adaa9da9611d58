"""The luminosity that each dataset is normalised to: one for all, or one for each year."""

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import combinations

from vhbb_decorr.config.analysis_config import Config
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.foundation.settings import suggest
from vhbb_decorr.selection.fileset.dataset import Dataset
from vhbb_decorr.selection.fileset.loading import Fileset

Luminosity = float | Mapping[str, float]


def luminosity_of(dataset: Dataset, luminosity: Luminosity) -> float:
    if isinstance(luminosity, Mapping):
        return math.fsum(luminosity[year] for year in dataset.years)
    return luminosity


def total_luminosity(fileset: Fileset, luminosity: Luminosity) -> float:
    """That of the years which the simulation stands for."""
    if not isinstance(luminosity, Mapping):
        return luminosity
    years = {year for dataset in _scaled(fileset) for year in dataset.years}
    return math.fsum(luminosity[year] for year in years or luminosity)


def check_years(fileset: Fileset, luminosity: Luminosity) -> list[str]:
    """Refuse years that cannot be normalised, and return notes on those that leave a doubt."""
    if not isinstance(luminosity, Mapping):
        return [*_other_unit([luminosity]), *_one_for_all(fileset, luminosity)]
    for dataset in _scaled(fileset):
        if not dataset.years:
            raise ConfigError(
                f"{fileset.where(dataset)}: the luminosity is given by year, and its metadata has no 'year'. "
                f"Give one, or the list of those that it stands for: [{', '.join(luminosity)}]."
            )
        for year in dataset.years:
            if year not in luminosity:
                raise ConfigError(
                    f"{fileset.where(dataset)}: 'luminosity' in the config has no year '{year}'. Add it. "
                    f"{suggest(year, luminosity)}"
                )
    return [*_other_unit(luminosity.values()), *_gaps(fileset, luminosity)]


def one_set_of_corrections(fileset: Fileset, config: Config) -> Iterator[str]:
    """Corrections are measured for one year."""
    for item in config.systematics:
        own = [dataset for dataset in _scaled(fileset) if item.acts_on(dataset.label)]
        years = sorted({year for dataset in own for year in dataset.years})
        if len(years) > 1 and (item.type == "correction" or getattr(item, "lookup", None)):
            yield (
                f"The correction of '{item.name}' is applied to all of {', '.join(years)}. If it is for one year, "
                "give each year its own processes, and limit it with 'processes'."
            )


def _other_unit(values: Iterable[float]) -> list[str]:
    """Only projections exceed 1000 fb⁻¹, and those for the LHC are round and below 10,000."""
    return [
        f"The luminosity {value:g} is read as fb⁻¹. If it is in pb⁻¹, write {value / 1000:g}."
        for value in values
        if value > 1000 and (value % 500 or value >= 10_000)
    ][:1]


def _scaled(fileset: Fileset) -> list[Dataset]:
    return [dataset for dataset in fileset.datasets if dataset.xsec and dataset.is_mc is not False]


def _one_for_all(fileset: Fileset, luminosity: float) -> Iterator[str]:
    dated = [dataset for dataset in _scaled(fileset) if dataset.years and not dataset.variation]
    years = sorted({year for dataset in dated for year in dataset.years})
    cure = f"Give one for each year in the config: luminosity: {{{', '.join(f'{y}: ...' for y in years)}}}."
    for one, other in combinations(dated, 2):
        same = one.label == other.label or (one.xsec == other.xsec and not (one.process or other.process))
        if same and one.years != other.years and (one.xsec, one.part) == (other.xsec, other.part):
            raise ConfigError(
                f"{fileset.source}: '{one.name}' and '{other.name}' are one sample in different years, and "
                f"each would get the whole luminosity of {luminosity:g} fb⁻¹. {cure}"
            )
    if len({dataset.years for dataset in dated}) > 1:
        yield f"The simulation is of several years, and each dataset gets the whole {luminosity:g} fb⁻¹. {cure}"


def _gaps(fileset: Fileset, luminosity: Mapping[str, float]) -> Iterator[str]:
    covered: dict[str, set[str]] = {}
    for dataset in _scaled(fileset):
        if not dataset.variation:
            covered.setdefault(dataset.label, set()).update(dataset.years)
    years = set().union(*covered.values())
    for process, own in sorted(covered.items()):
        if own != years:
            yield (
                f"The process '{process}' has no dataset for {', '.join(sorted(years - own))}, so its yield "
                "lacks that luminosity. Add one, or list several years under a dataset's 'year'."
            )
    data = [set(dataset.years) for dataset in fileset.datasets if dataset.is_mc is False]
    recorded = set().union(*data)
    if years and data and all(data) and recorded != years:
        yield (
            f"The collision data are of {', '.join(sorted(recorded))}, but the simulation is normalised to "
            f"{', '.join(sorted(years))}. Give both the same years."
        )
    elif years and (unused := sorted(luminosity.keys() - years)):
        yield (
            f"No simulated dataset is of {', '.join(unused)}, so the yields are for "
            f"{total_luminosity(fileset, luminosity):g} fb⁻¹."
        )
