"""A fileset and a config for a user's files, with all that was guessed said in words."""

import os
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from vhbb_decorr.api.column_guesses import guess_columns
from vhbb_decorr.api.dataset_guesses import Sample, find_samples, mark
from vhbb_decorr.config.background_settings import SMOOTH
from vhbb_decorr.config.defaults import DEFAULT_PROCESSOR
from vhbb_decorr.config.fit_settings import INCLUSIVE
from vhbb_decorr.foundation.errors import ConfigError, InputError
from vhbb_decorr.foundation.ordering import natural_order
from vhbb_decorr.foundation.registry import PROCESSORS
from vhbb_decorr.selection.fileset.files import File, is_remote, list_files

_TAGGERS = ("UParTAK4B", "PNetB", "DeepFlavB", "DeepB", "CSVV2", "")
_GENERATOR_WEIGHTS = ("genWeight", "Event.Weight", "EventInfoAuxDyn.mcEventWeights")


@dataclass(frozen=True)
class Proposal:
    """`settings` has config keys such as "input.weight"."""

    fileset: dict[str, Any]
    settings: dict[str, Any]
    guesses: list[str]


def propose(
    folder: Path,
    files: Sequence[str],
    signal: Sequence[str],
    data: Sequence[str],
    mass: str | None,
    weight: str | None,
    tree: str | None,
    event: str | None,
) -> Proposal:
    """For a fileset that will stand in `folder`. A file under `signal` or `data` need not be in `files`."""
    samples = find_samples(files, tree) if files else []
    known = {file.path for sample in samples for file in sample.all_files}
    if more := [word for word in (*signal, *data) if _is_new(word, known, samples)]:
        samples = find_samples([*files, *more], tree)
    guesses = [f"The {len(s.files)} files of {s.name} are one dataset." for s in samples if len(s.files) > 1]
    guesses += mark(samples, signal, data)
    has_jets = mass is None and _has_jets(next(sample for sample in samples if sample.is_signal))
    if has_jets:
        settings = _for_jets(samples, guesses)
        settings |= {key: text for key, text in (("input.weight", weight), ("input.event", event)) if text}
        for sample in samples:
            sample.used.update(re.findall(r"[\w.]+", weight) if weight else _GENERATOR_WEIGHTS)
    else:
        settings, found = guess_columns(samples, mass, weight, event)
        settings |= {"processor": "table", "fit.cuts": {INCLUSIVE: INCLUSIVE}}
        guesses += found
    backgrounds = [sample.name for sample in samples if not (sample.is_signal or sample.is_data)]
    if backgrounds:
        guesses.append(
            f"Simulated backgrounds, each a process: {', '.join(backgrounds)}. They are never blinded, so if one "
            "is collision data, name it with --data."
        )
    else:
        settings["fit.background"] = SMOOTH
        guesses.append(
            "There is no simulated background, so no classifier is trained, and the background is a smooth curve "
            "through the data. That needs a window as fit.blind, or --unblind."
        )
    if any(sample.is_data for sample in samples) and not has_jets:
        guesses.append("No blinding window is set, so all collision data stay hidden. fit.blind sets one.")
    guesses += _left_unused(samples)
    fileset = {}
    for sample in samples:
        fileset[sample.name] = _dataset(sample.files, _metadata(sample, has_jets), folder)
        if words := ", ".join(sample.variations):
            role = "left out, as it is collision data" if sample.is_data else "systematic variations"
            guesses.append(f"Beside {sample.name}, the files of {words:.300} are {role}.")
        for word, varied in sample.variations.items() if not sample.is_data else ():
            fileset[f"{sample.name}_{word}"] = _dataset(
                varied, {"variation": word, "varies": sample.name}, folder
            )
    return Proposal(fileset, settings, guesses)


def _dataset(files: Sequence[File], metadata: dict[str, Any], folder: Path) -> dict[str, Any]:
    paths = {_relative(file, folder): file.tree for file in files}
    return {"files": paths if any(paths.values()) else list(paths), "metadata": metadata}


def _is_new(word: str, known: set[str], samples: Sequence[Sample]) -> bool:
    if word in (sample.name for sample in samples):
        return False
    if Path(word).is_dir():
        return not any(Path(path).is_relative_to(os.path.abspath(word)) for path in known)  # noqa: PTH100
    with suppress(ConfigError):
        files = list_files([word], None, Path(), "init")
        return any(
            (is_remote(f.path) or Path(f.path).exists())
            and ({f.path, os.path.normpath(f.path)}.isdisjoint(known) or _is_other_tree(f, samples))
            for f in files
        )
    return False


def _is_other_tree(file: File, samples: Sequence[Sample]) -> bool:
    return bool(file.tree) and all(
        other.tree != file.tree for sample in samples for other in sample.all_files
    )


def _has_jets(sample: Sample) -> bool:
    """Whether the default processor takes these files as they are."""
    with suppress(InputError, OSError):
        processor = PROCESSORS.load(DEFAULT_PROCESSOR)()
        return any(processor.inspect(file.path, file.tree, True).entries for file in sample.files)
    return False


def _for_jets(samples: Sequence[Sample], guesses: list[str]) -> dict[str, Any]:
    guesses += [
        f"The files hold jets and leptons, so the processor {DEFAULT_PROCESSOR} selects them, with its own "
        "mass, regions and blinding window. With --mass, init takes them as a table instead.",
        "init reads no cross sections, so each xsec is a PLACEHOLDER of 1 pb, and no yield or significance "
        "means anything until you replace them. Set the luminosity too.",
    ]
    processor = PROCESSORS.load(DEFAULT_PROCESSOR)()
    for sample in samples:
        if not (sample.is_data or sample.is_signal) and "luminosityBlock" in sample.branches:
            sample.is_data = "genWeight" not in sample.branches
            guesses += [f"Collision data, since it has no genWeight: {sample.name}."] * sample.is_data
    settings: dict[str, Any] = {"luminosity": processor.config.luminosity}
    if any(sample.is_data for sample in samples):
        shared = sorted(frozenset.intersection(*(sample.branches for sample in samples if sample.branches)))
        taggers = [name for end in _TAGGERS for name in shared if re.fullmatch(f"(?i)jet.btag.*{end}", name)]
        if not taggers:
            raise InputError(
                "Collision data need a b-tagger, and no branch such as Jet_btagDeepFlavB is in every file. Run "
                "init without the data, then add them with selection.discriminant."
            )
        settings |= {
            "selection.tagging": "discriminant",
            "selection.discriminant": taggers[0],
            "selection.working_point": 0.5,
        }
        guesses.append(f"Jets are tagged by {taggers[0]} > 0.5. Put your year's working point in its place.")
    else:
        flavour, tagger = (
            ("Jet.Flavor", "Jet.BTag")
            if "Jet.BTag" in samples[0].branches
            else ("the hadron flavour", "NAME")
        )
        guesses.append(
            f"Jets are tagged by truth ({flavour}), and each event is weighted by the tagging efficiency. The "
            "files' own tags are NOT used, so no light or charm jet is ever tagged. To use them, set "
            f"selection.tagging: discriminant, selection.discriminant: {tagger} and a selection.working_point."
        )
    return settings


def _left_unused(samples: Sequence[Sample]) -> list[str]:
    """Every tree and weight of each dataset's first file that the config does not use, and what its reader noted."""
    simulated = [sample for sample in samples if not sample.is_data]
    trees = {name for s in samples for name in s.other_trees.keys() - s.used if name != "Runs"}
    lists = {
        "Trees that are not used: {}. --tree chooses the events' tree, and 'systematics' takes varied ones.": trees,
        "Weights that are not used: {}. --weight takes a product, and 'systematics' takes varied ones.": {
            name for sample in simulated for name in sample.weights - sample.used
        },
        "Collision data weigh 1, so these are not used either: {}.": {
            name for sample in samples if sample.is_data for name in sample.weights
        }.difference(*(sample.weights for sample in simulated)),
        "For a dataset with an xsec, input.sumw can name the sum of weights before any skim. The files hold: {}.": {
            name for sample in simulated for name in sample.stored_sums
        },
    }
    notes = [note for sample in samples for note in sample.notes]
    return [sentence.format(_folded(names)) for sentence, names in lists.items() if names] + notes


def _folded(names: Iterable[str]) -> str:
    """A long series of numbered names is given by its ends."""
    series: dict[str, list[str]] = {}
    for name in sorted(names, key=natural_order):
        series.setdefault(re.sub(r"\d+", "", name), []).append(name)
    return ", ".join(
        f"{run[0]} to {run[-1]} ({len(run)})" if len(run) > 10 else ", ".join(run) for run in series.values()
    )


def _metadata(sample: Sample, needs_xsec: bool) -> dict[str, Any]:
    if sample.is_data:
        return {"isMC": False}
    process = {"process": sample.process} | ({"signal": True} if sample.is_signal else {})
    return process | ({"xsec": 1.0, "placeholder_xsec": True} if needs_xsec else {"isMC": True})


def _relative(file: File, folder: Path) -> str:
    """Files near the fileset are named from there, so that both can move together."""
    if is_remote(file.path):
        return file.path
    real = Path(file.path).parent.resolve() / Path(file.path).name
    near = real.is_relative_to(folder.resolve().parent) and len(folder.resolve().parents) > 1
    return os.path.relpath(real, folder.resolve()) if near else file.path
