"""Whether a file has what the selection needs, in the right units, and what could make its result wrong."""

from typing import Any

import numpy as np

from vhbb_decorr import Branches, Config, FileSummary, InputError, Tree, open_tree
from vhbb_processors.nanoaod.jet_variations import left_behind, unmatched_note
from vhbb_processors.nanoaod.layouts import MUON_DEFINITION, MUON_FLAG, Layout, event_numbers, recognise
from vhbb_processors.nanoaod.objects import JetSettings, Objects, tag_formula
from vhbb_processors.quality import quality_formulas, trigger_notes
from vhbb_processors.refusals import friend_files
from vhbb_processors.variations import scale_notes
from vhbb_processors.weight_sums import added_sum, weight_sum

_WIDEST_STEP = 2  # the matching of a shower drops about every other event
_HEAD = 200  # events that show the units, and whether numbers start afresh in each file
_SKIM_FACTOR = "skimRescaleGenWeight"  # with it, the weights of PocketCoffea's skims add up to the sum before
_GREATEST_MEDIAN = 3000.0  # GeV. No sample of LHC events is harder, and none in MeV is softer.
_USUAL = {"electrons": "Electron_cutBased", "muons": MUON_FLAG}


def inspect_file(
    path: str, name: str | None, is_mc: bool | None, config: Config, jets: JetSettings
) -> FileSummary:
    inputs = config.input
    with open_tree(path, name or inputs.tree) as tree:
        layout = recognise(tree.names, inputs)
        known: dict[str, Any] = {"is_ttree": tree.is_ttree, "friend_files": friend_files(tree)}
        if is_mc is not False:
            known |= weight_sum(tree, inputs.sumw, layout.singles.get("weight"))
        stored = known.get("stored_sumw")
        if not tree.entries:
            return FileSummary(tree.name, 0, tree.uuid, **known)
        if is_mc is None:
            is_mc = not _looks_like_data(tree, layout)
        head = Branches(tree, 0, min(_HEAD, tree.entries))
        needed = _check_branches(head, layout, is_mc, inputs, jets)
        objects = Objects(head, layout)
        _check_units(objects, path, layout)
        notes = [*tree.notes, *trigger_notes(head, inputs), *_object_notes(objects, layout)]
        known["applied"] = layout.identification.applied
        if is_mc:
            notes += _check_weight(head, layout, stored, inputs) + _simulation_notes(head, layout, config)
            if stored is None or known.get("sumw_in_events"):
                known["added_sumw"] = _add_weights(tree, layout)
        elif "genWeight" in tree.names:
            notes.append("it is declared as collision data, so its generator weights are not used")
        if "event" not in layout.singles:
            notes.append("there are no event numbers, so they were made from each file's UUID and entry")
        else:
            numbers = event_numbers(head, layout, np.arange(len(head)))
            known["first_events"] = np.column_stack(list(numbers.values()))
            # Delphes writes every event and no sum of weights. A skim shows in the gaps between its numbers.
            steps = np.diff(numbers["event"].astype(np.int64))
            known["is_unskimmed"] = layout.name == "Delphes" and (
                not len(steps) or np.median(steps) <= _WIDEST_STEP
            )
        boundaries = tree.boundaries(needed)
        return FileSummary(
            tree.name, tree.entries, tree.uuid, is_mc, boundaries=boundaries, notes=notes, **known
        )


def _looks_like_data(tree: Tree, layout: Layout) -> bool:
    truth = "weight" in layout.singles or layout.collections["jets"]["flavour"] in tree.names
    return layout.name in ("NanoAOD", "PHYSLITE") and not truth


def _check_branches(head: Branches, layout: Layout, is_mc: bool, inputs: Any, jets: JetSettings) -> list[str]:
    """Name all that is missing at once. Return the branches that every chunk reads."""
    path = head.tree.path
    if not layout.collections["met"].keys() & {"pt", "px"}:
        raise InputError(
            f"{path}: PHYSLITE stores no final MET, only the terms to build one from. Name the MET to use "
            "under input.met in the config, as px and py or as pt and phi."
        )
    if jets.tagging == "truth" and not is_mc:
        raise InputError(
            f"{path}: collision data has no truth flavour to tag with. Under 'selection' in the config, set "
            "'tagging: discriminant' with a discriminant and a working_point."
        )
    wanted = {
        "jets": ("pt", "eta", "phi", "px", "py", "pz", "mass", "energy", "require"),
        "met": ("pt", "phi", "px", "py"),
        "electrons": ("pt", "px", "py", "require"),
        "muons": ("pt", "px", "py", "require"),
    }
    formulas = [
        (f"input.{key}", fields[field])
        for key, fields in layout.collections.items()
        for field in wanted[key]
        if field in fields
    ]
    tagger = "input.jets.flavour" if jets.tagging == "truth" else "selection.discriminant"
    formulas += [(tagger, tag_formula(jets, layout)), *quality_formulas(head, layout.singles, inputs, is_mc)]
    formulas += [(f"input.{key}", text) for key, text in layout.singles.items() if is_mc or key != "weight"]
    lacking = [(key, name) for key, text in formulas for name in head.lacks(text)]
    required = [fields["require"] for fields in layout.collections.values() if "require" in fields]
    of_objects = {name for text in required for name in head.lacks(text)} & {"pt", "eta", "phi", "mass"}
    if lacking := [(key, name) for key, name in lacking if name not in of_objects]:
        keys = dict.fromkeys(key for key, _ in lacking)
        cure = f"Name the right branches in the config, under {', '.join(keys)}."
        if keys.keys() & {"input.electrons", "input.muons"}:
            cure += " For leptons that the files do not store, set 'absent: true' there."
        if "input.jets.flavour" in keys:
            cure += " Without a truth flavour, set 'tagging: discriminant' under 'selection'."
        raise head.missing(list(dict.fromkeys(name for _, name in lacking)), cure)
    return [name for _, text in formulas for name in head.needs(text) if name in head.tree.names]


def _check_units(objects: Objects, path: str, layout: Layout) -> None:
    # Each with the median below which GeV must have been taken for MeV.
    momenta = {
        "jet pT": (objects.jets.pt, 1.0),
        "jet mass": (objects.jets.mass, 0.0),
        "MET": (objects.met, 0.5),
        "electron pT": (objects.electrons.pt, 0.5),
        "muon pT": (objects.muons.pt, 0.5),
    }
    for what, (values, least) in momenta.items():
        values = values[np.isfinite(values) & (values > 0)]
        if len(values) < (1 if what == "jet pT" else 5):  # a handful may well be mismeasured
            continue
        median = float(np.median(values))
        if median > _GREATEST_MEDIAN:
            raise InputError(
                f"{path}: the median {what} would be {median:,.0f} GeV, so the momenta must be in MeV. Set "
                "input.units to MeV, or divide that branch by 1000 in the config if only it is."
            )
        if median < least and (what == "jet pT" or layout.to_gev < 1) and len(values) >= 5:
            raise InputError(
                f"{path}: the median {what} would be {median:.3g} GeV. Check input.units, which is "
                f"{'MeV' if layout.to_gev < 1 else 'GeV'}, or multiply that branch by 1000 in the config."
            )


def _check_weight(head: Branches, layout: Layout, stored: float | None, inputs: Any) -> list[str]:
    path = head.tree.path
    if "weight" not in layout.singles:
        if layout.name in ("NanoAOD", "PHYSLITE") or stored is not None:
            raise head.missing(
                ["EventInfoAuxDyn.mcEventWeights" if layout.name == "PHYSLITE" else "genWeight"],
                "For collision data set isMC to false in the fileset. For simulation set input.weight, "
                "to 1 if it is unweighted.",
            )
        return ["input.weight names no generator weight, so each event weighs 1"]
    if (
        stored is not None
        and not inputs.sumw
        and "genWeight" in head.tree.names
        and inputs.weight not in (None, "genWeight")
    ):
        raise InputError(
            f"{path}: Runs/genEventSumw is the sum of genWeight, not of input.weight '{inputs.weight}'. Put "
            "further factors under input.weight_factors, or name the right sum in input.sumw."
        )
    if stored == 0 and head.per_event(layout.singles["weight"]).any():
        raise InputError(
            f"{path}: has weighted events, but its stored sum of weights is zero. Repair its Runs tree, or "
            "take the file out of the fileset."
        )
    return []


def _add_weights(tree: Tree, layout: Layout) -> float:
    if "weight" not in layout.singles:
        return float(tree.entries)
    formula = layout.singles["weight"]
    if _SKIM_FACTOR in tree.names:
        formula = f"({formula}) * {_SKIM_FACTOR}"
    return added_sum(tree.entries, lambda *span: Branches(tree, *span).per_event(formula))


def _object_notes(objects: Objects, layout: Layout) -> list[str]:
    """Judged on a file's first events."""
    head, found = objects.branches, layout.identification
    notes = [
        f"the {key} have no branch for their identification, such as {_USUAL[key]}, so all stored ones count. "
        f"Give input.{key}.require if they need one"
        for key in found.unidentified
        if getattr(objects, key).offsets[-1]
    ]
    if MUON_FLAG in found.require.get("muons", "") and not head.lacks(MUON_DEFINITION):
        offsets = head.offsets(MUON_FLAG)
        flagged, loose = (np.count_nonzero(head.per_object(f, offsets)) for f in (MUON_FLAG, MUON_DEFINITION))
        if loose >= 5 and not flagged:
            notes.append(
                f"{MUON_FLAG} is false even for muons that meet its definition, so NO muon is identified or "
                f"vetoed. Set input.muons.require to '{MUON_DEFINITION}'"
            )
    return notes


def _simulation_notes(head: Branches, layout: Layout, config: Config) -> list[str]:
    inputs = config.input
    notes = [note for item in config.systematics for note in scale_notes(head.tree, item)]
    formulas = [*inputs.columns.values(), *inputs.weight_factors, *inputs.flags, inputs.filter or "1"]
    if any(item.effect == "jets" for item in config.systematics):
        notes += [
            f"the branch {name} keeps its nominal value under jet variations. If it is made from jets or MET, "
            "compute it from the branches in input.jets and input.met, or from the event table's columns"
            for name in left_behind(head, layout, formulas)
        ]
    notes += [note for item in config.systematics if (note := unmatched_note(head, item))]
    points = sorted(name for name in head.tree.names if name.startswith("GenModel_"))
    if len(points) > 1 and not any("GenModel_" in formula for formula in formulas):
        notes.append(
            f"it is a scan of {len(points)} signal models, which all get one cross section. For one model, put "
            f"its flag, such as {points[0]}, under input.flags, and give the sum of weights of that model"
        )
    return notes
