"""The factor from generator weights to expected events: cross section × luminosity / sum of weights."""

import difflib
import math
import re
from collections.abc import Sequence

from vhbb_decorr.foundation.errors import ConfigError, InputError
from vhbb_decorr.selection.file_summary import SurveyedFile
from vhbb_decorr.selection.fileset import Dataset

_PB_PER_FB = 1000.0
_UNUSED_FACTOR = re.compile(r"k.?fac(tor)?|.*filt(er)?.?eff.*|br|branching.*", re.IGNORECASE)


def check_metadata(dataset: Dataset, where: str) -> None:
    """Refuse simulation whose metadata cannot normalise it. A dataset with none at all may be counted."""
    if dataset.is_mc is False or dataset.is_bare:
        return
    for key, value in (("xsec", dataset.xsec), ("process", dataset.process), ("sumw", dataset.sumw)):
        for other in dataset.other_keys:
            # sumw2 is one letter from sumw, and no slip.
            if (
                value is None
                and difflib.get_close_matches(other.lower(), [key], cutoff=0.8)
                and other != "sumw2"
            ):
                raise ConfigError(f"{where}: unknown metadata '{other}'. Did you mean '{key}'?")
    if dataset.xsec is None:
        raise ConfigError(
            f"{where}: its metadata has no xsec. Give the cross section in pb, or for data isMC: false."
        )


def normalise(
    dataset: Dataset,
    used: Sequence[SurveyedFile],
    seen: Sequence[SurveyedFile],
    luminosity: float,
    where: str,
) -> tuple[float | None, list[str]]:
    """The factor for the files in `used`, or None without a cross section, and what to tell the user."""
    if dataset.is_mc is False:
        short = (
            f"only {len(used)} of its {len(dataset.files)} files were read, and collision data is never "
            "scaled up: it falls short of the luminosity that the simulation is normalised to."
        )
        return 1.0, [short] if len(used) < len(dataset.files) else []
    if dataset.xsec is None:
        return None, [
            "it has no xsec, so its weights and yields are NOT normalised and it cannot be fitted. "
            "Give process and xsec in its metadata, or under input.datasets in the config."
        ]
    notes = [
        f"the metadata '{key}' is not used. Multiply it into xsec if it belongs there."
        for key in dataset.other_keys
        if _UNUSED_FACTOR.fullmatch(key)
    ]
    if dataset.process is None:
        notes.append("its metadata names no process, so it is a process of its own.")
    if not any(item.summary.entries for item in used):
        return 0.0, [*notes, "the files that were read hold no event."]
    sumw = _sum_of_weights(dataset, used, seen, where, notes)
    if not 0 < sumw < math.inf:
        raise InputError(
            f"{where}: the sum of its generator weights is {'zero' if sumw == 0 else format(sumw, 'g')}, so "
            f"it cannot be normalised. Check the weights and the Runs tree of {used[0].file.path}."
        )
    return dataset.xsec * luminosity * _PB_PER_FB / sumw, notes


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
        notes.append(
            f"{len(lacking)} of {len(used)} files, such as {lacking[0].file.path}, have no Runs tree with a "
            "sum of weights, so the generator weights of their events were summed. That is wrong for "
            "skimmed files: give sumw in the metadata."
        )
        return total
    if complete:
        return dataset.sumw
    if unknown := [item for item in seen if not item.summary.uuid]:
        raise InputError(
            f"{where}: sumw in its metadata includes {unknown[0].file.path}, whose share is unknown "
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
    sums = [item.summary.stored_sumw or item.summary.added_sumw or 0.0 for item in files]
    if not all(map(math.isfinite, sums)):
        return math.nan
    total = math.fsum(sums)
    return 0.0 if abs(total) < 1e-9 * math.fsum(map(abs, sums)) else total
