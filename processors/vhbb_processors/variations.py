"""Event weights with their variations, and the factors by which a systematic moves each jet."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from vhbb_decorr import Branches
from vhbb_processors.corrections import Correction
from vhbb_processors.identity import jet_normals
from vhbb_processors.objects import Particles
from vhbb_processors.tagging import B_JET, JET, jets_of

_JET_FIELDS = ("pt", "eta", "phi", "mass")


def on_jets(jets: Particles, formula: str, indices: np.ndarray | None = None) -> np.ndarray:
    """A formula in which pt, eta, phi and mass are the jet's, in GeV and after any variation."""
    fields = {name: getattr(jets, name) for name in _JET_FIELDS if name in formula}
    given = {name: values if indices is None else values[indices] for name, values in fields.items()}
    return jets.evaluate(formula, indices, given).astype(np.float64)


def over_jets(
    jets: Particles, rows: np.ndarray, kind: int, factor: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """For each of `rows`, the product of `factor` over its jets of at least this kind."""
    indices, owners = jets_of(jets.offsets, jets.kind, rows, kind)
    product = np.ones(len(rows))
    np.multiply.at(product, owners, factor(indices))
    return product


class Variations:
    """The config's systematics, ready to be applied to chunks."""

    def __init__(self, systematics: Sequence[Any]) -> None:
        self.of_weights = [item for item in systematics if item.effect == "weight"]
        self.of_jets = [item for item in systematics if item.effect == "jets"]
        self._corrections = {
            item.name: Correction(item, item.name, varied=True)
            for item in self.of_weights
            if item.type == "correction"
        } | {
            item.name: Correction(item.lookup, item.name, varied=False)
            for item in self.of_jets
            if item.lookup
        }

    def weights(
        self,
        base: np.ndarray,
        process: str | None,
        branches: Branches,
        jets: Particles,
        rows: np.ndarray,
        columns: Mapping[str, np.ndarray],
        remarks: Counter[str],
    ) -> dict[str, np.ndarray]:
        """The columns weight and weight_NAME_up, _down. `process` is None for collision data."""
        acting = [item for item in self.of_weights if process is not None and item.acts_on(process)]
        on_events = partial(branches.per_event, rows=rows, given=columns)

        def look_up(item: Any, word: str) -> np.ndarray:
            correction = self._corrections[item.name]
            if item.per == "event":
                return correction(on_events, len(rows), word)
            kind = B_JET if item.per == "b_jet" else JET
            return over_jets(
                jets, rows, kind, lambda at: correction(partial(on_jets, jets, indices=at), len(at), word)
            )

        # Several systematics may vary one scale factor, which must enter the nominal weight only once.
        factors = {
            _factor_key(item): look_up(item, item.nominal) for item in acting if item.type == "correction"
        }
        nominal = math.prod(factors.values(), start=base)
        weights = {"weight": nominal}
        for item in self.of_weights:
            if item not in acting:
                up = down = nominal
            elif item.type == "correction":
                rest = math.prod((f for key, f in factors.items() if key != _factor_key(item)), start=base)
                up, down = rest * look_up(item, item.up), rest * look_up(item, item.down)
            else:
                factor = on_events(item.up).astype(np.float64)
                remark = f"had a factor above 100 for {item.name}: up must be a factor, not a whole weight"
                remarks[remark] += int((np.isfinite(factor) & (np.abs(factor) > 100)).sum())
                up, down = nominal * factor, nominal * (on_events(item.down) if item.down else 2 - factor)
            for way, varied in (("up", up), ("down", down)):
                faulty = ~np.isfinite(varied)
                remark = f"had no finite weight for {item.name} {way}, and kept the nominal one there"
                remarks[remark] += int((faulty & np.isfinite(nominal)).sum())
                weights[f"weight_{item.name}_{way}"] = np.where(faulty, nominal, varied)
        return weights

    def jet_factors(
        self, item: Any, jets: Particles, numbers: Callable[[], dict[str, np.ndarray]], to_gev: float
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """For each direction, a factor for each jet; and the jets whose factor is 1 for want of a size."""
        if item.lookup:
            size = self._corrections[item.name](partial(on_jets, jets), len(jets.pt))
        else:
            size = on_jets(jets, item.size)
        unknown = np.flatnonzero(~np.isfinite(size))
        with np.errstate(all="ignore"):
            if item.type == "jet_scale":
                change = size
            elif item.truth_pt:  # a jet without a match has NaN here, and stays as it is
                change = size * (1 - jets.evaluate(item.truth_pt).astype(np.float64) * to_gev / jets.pt)
            else:
                change = size * jet_normals(numbers(), jets.offsets, item.name)
        change = np.where(np.isfinite(change), change, 0.0)
        signs = {"up": 1, "down": -1}
        return {way: np.maximum(1 + signs[way] * change, 0) for way in item.directions}, unknown


def _factor_key(item: Any) -> tuple[Any, ...]:
    return item.file, item.correction, item.per, item.nominal, *sorted(item.inputs.items())
