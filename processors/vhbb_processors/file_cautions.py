"""What a file's branches show that could make a result wrong without stopping the selection."""

import numpy as np

from vhbb_decorr import Branches, Config
from vhbb_processors.generator_scales import scale_notes
from vhbb_processors.identification import MUON_DEFINITION, MUON_FLAG
from vhbb_processors.layouts import Layout
from vhbb_processors.moved_jets import left_behind
from vhbb_processors.objects import Objects

_USUAL = {"electrons": "Electron_cutBased", "muons": MUON_FLAG}


def object_notes(objects: Objects, layout: Layout) -> list[str]:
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


def simulation_notes(head: Branches, layout: Layout, config: Config) -> list[str]:
    inputs = config.input
    notes = [note for item in config.systematics for note in scale_notes(head.tree, item)]
    formulas = [*inputs.columns.values(), *inputs.weight_factors, *inputs.flags, inputs.filter or "1"]
    if any(item.effect == "jets" for item in config.systematics):
        notes += [
            f"the branch {name} keeps its nominal value under jet variations. If it is made from jets or MET, "
            "compute it from the branches in input.jets and input.met, or from the event table's columns"
            for name in left_behind(head, layout, formulas)
        ]
    points = sorted(name for name in head.tree.names if name.startswith("GenModel_"))
    if len(points) > 1 and not any("GenModel_" in formula for formula in formulas):
        notes.append(
            f"it is a scan of {len(points)} signal models, which all get one cross section. For one model, put "
            f"its flag, such as {points[0]}, under input.flags, and give the sum of weights of that model"
        )
    return notes
