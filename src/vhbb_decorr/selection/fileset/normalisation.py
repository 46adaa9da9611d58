"""The factor from generator weights to expected events: cross section × luminosity / sum of weights."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations

from vhbb_decorr.config.analysis_config import Config
from vhbb_decorr.foundation.errors import ConfigError, InputError
from vhbb_decorr.foundation.settings import suggest
from vhbb_decorr.selection.fileset.dataset import Dataset
from vhbb_decorr.selection.fileset.file_summary import SurveyedFile
from vhbb_decorr.selection.fileset.loading import Fileset

_PB_PER_FB = 1000.0
Luminosity = float | Mapping[str, float]


def without_xsec(
    dataset: Dataset, used: Sequence[SurveyedFile], seen: Sequence[SurveyedFile], as_yields: bool
) -> tuple[float, list[str]]:
    """The factor for a dataset that has no cross section, and what to tell the user."""
    read = f"only {len(used)} of its {len(dataset.files)} files were read"
    complete = len(used) == len(dataset.files)
    if dataset.is_mc is False or dataset.from_data:
        short = (
            f"{read}, and collision data is never scaled up: it falls short of the luminosity that the "
            "simulation is normalised to."
        )
        return 1.0, [] if complete else [short]
    if not as_yields:
        return 1.0, [
            "it has no xsec, so its weights and yields are NOT normalised and it cannot be fitted. "
            "Give process and xsec in its metadata, or under input.datasets in the config."
        ]
    notes: list[str] = []
    if complete:
        return 1.0, notes
    part, whole = (math.fsum(item.summary.added_sumw or 0.0 for item in files) for files in (used, seen))
    factor = whole / part if part > 0 and whole > 0 else 1.0
    if factor != 1:
        notes.append(f"{read}. They hold {1 / factor:.1%} of its weights, which were scaled up to the whole.")
    if factor == 1 or any(not item.summary.uuid for item in seen):
        notes.append(
            f"{read}, and without an xsec the share of the others is unknown: its yields are TOO LOW. Read all "
            "files for a result."
        )
    return factor, notes


def weight_sum(
    dataset: Dataset, used: Sequence[SurveyedFile], seen: Sequence[SurveyedFile], where: str
) -> tuple[float, float | None, list[str]]:
    """The sum for the files in `used`; the stated total that it is a share of, if any; and notes."""
    notes = []
    if "placeholder_xsec" in dataset.other_keys:
        notes.append(
            "its xsec is a placeholder that init wrote, so yields and significances mean NOTHING. Give the "
            "cross section, and remove placeholder_xsec from its metadata."
        )
    if dataset.process is None:
        notes.append("its metadata names no process, so it is a process of its own.")
    if not any(item.summary.entries for item in used):
        return 0.0, None, [*notes, "the files that were read hold no event."]
    if any(item.summary.sumw_in_events for item in seen):
        dataset, used, seen = _as_stated(dataset, used, seen, where, notes)
    sumw = _sum_of_weights(dataset, used, seen, where, notes)
    if not 0 < sumw < math.inf:
        raise InputError(
            f"{where}: the sum of its generator weights is {'zero' if sumw == 0 else format(sumw, 'g')}, so "
            f"it cannot be normalised. Check the weights and the Runs tree of {used[0].file.path}."
        )
    stated = any(item.summary.stored_sumw is None for item in used)
    return sumw, dataset.sumw if stated else None, notes


def scale(xsec: float, luminosity: float, sums: Sequence[tuple[float, float | None]]) -> float:
    """The factor for a sample, from what `weight_sum` gave for each of its datasets."""
    total = math.fsum(sumw for sumw, _ in sums)
    if states_one_total(sums):
        total /= len(sums)
    return xsec * luminosity * _PB_PER_FB / total if total else 0.0


def states_one_total(sums: Sequence[tuple[float, float | None]]) -> bool:
    """Whether a sample and its extensions each carry the sum over all of them."""
    return len(sums) > 1 and sums[0][1] is not None and len({stated for _, stated in sums}) == 1


def _as_stated(
    dataset: Dataset, used: Sequence[SurveyedFile], seen: Sequence[SurveyedFile], where: str, notes: list[str]
) -> tuple[Dataset, Sequence[SurveyedFile], Sequence[SurveyedFile]]:
    """A sum that all events of all files repeat is that of the sample, like one in the metadata."""
    values = [item.summary.stored_sumw for item in seen if item.summary.sumw_in_events]
    if len(set(values)) > 1:
        if len(set(values)) < len(values):
            raise InputError(
                f"{where}: its files store {len(set(values))} different sums of weights in their events, and "
                "some share one, so they are several samples. Make each sample a dataset with its own xsec."
            )
        notes.append(
            "each file stores another sum of weights in its events, and these were added. If the files are "
            "different samples, make each a dataset with its own xsec."
        )
        return dataset, used, seen
    if len(values) > 1:
        notes.append(f"all its files store the sum of weights {values[0]:.6g}, which counts once.")
    if dataset.sumw is not None and not math.isclose(values[0] or 0, dataset.sumw, rel_tol=1e-3):
        notes.append(
            f"its events store the sum {values[0]:.6g}, which is used; the metadata says {dataset.sumw:.6g}."
        )

    def counted(item: SurveyedFile) -> SurveyedFile:
        share = item.summary.added_sumw or float(item.summary.entries)
        return replace(item, summary=replace(item.summary, stored_sumw=None, added_sumw=share))

    return replace(dataset, sumw=values[0]), [*map(counted, used)], [*map(counted, seen)]


def _sum_of_weights(
    dataset: Dataset,
    used: Sequence[SurveyedFile],
    seen: Sequence[SurveyedFile],
    where: str,
    notes: list[str],
) -> float:
    total = _total(used)
    lacking = [item for item in used if item.summary.stored_sumw is None]
    complete = len(used) == len(dataset.files)
    if not lacking:
        if dataset.sumw is not None and complete and not math.isclose(total, dataset.sumw, rel_tol=1e-3):
            notes.append(
                f"the Runs trees sum to {total:.6g}, which is used; the metadata says {dataset.sumw:.6g}."
            )
        return total
    if dataset.sumw is None:
        if lacking := [item for item in lacking if not item.summary.is_unskimmed]:
            notes.append(
                f"{len(lacking)} of {len(used)} files, such as {lacking[0].file.path}, have no Runs tree with a "
                "sum of weights, so the generator weights of their events were summed. That is wrong for "
                "skimmed files: give sumw in the metadata, or name where they store it as input.sumw."
            )
        return total
    if complete:
        return dataset.sumw
    if unknown := [item for item in seen if not item.summary.uuid]:
        raise InputError(
            f"{where}: its stated sumw includes {unknown[0].file.path}, whose share is unknown "
            f"({unknown[0].fault}). Restore the file, or take it out of the fileset and of sumw."
        )
    if len({item.summary.stored_sumw is None for item in seen if item.summary.entries}) > 1:
        raise InputError(
            f"{where}: only some of its files have a Runs tree, so sumw cannot be shared out. Read all files."
        )
    share = total / (_total(seen) or math.nan)
    notes.append(f"the files that were read hold {share:.1%} of its weights, so that share of sumw is used.")
    return dataset.sumw * share


def _total(files: Sequence[SurveyedFile]) -> float:
    found = {}
    for item in files:
        stored, added = item.summary.stored_sumw, item.summary.added_sumw or 0.0
        # Several trees of one file share a sum that it stores beside them.
        is_shared = stored and not math.isclose(stored, added, rel_tol=1e-6)
        found[item.file.path, stored if is_shared else item.summary.tree] = stored or added
    sums = list(found.values())
    if not all(map(math.isfinite, sums)):
        return math.nan
    total = math.fsum(sums)
    return 0.0 if abs(total) < 1e-9 * math.fsum(map(abs, sums)) else total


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
        found = [dataset for dataset in _scaled(fileset) if item.acts_on(dataset.label)]
        years = sorted({year for dataset in found for year in dataset.years})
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
        if (
            same
            and one.years != other.years
            and (one.xsec, one.part, one.filter) == (other.xsec, other.part, other.filter)
        ):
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
    for process, found in sorted(covered.items()):
        if found != years:
            yield (
                f"The process '{process}' has no dataset for {', '.join(sorted(years - found))}, so its yield "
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
