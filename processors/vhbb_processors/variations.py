"""Event weights with their variations."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from vhbb_decorr import Branches, ConfigError
from vhbb_processors.corrections import constant
from vhbb_processors.generator_scales import scale_formulas
from vhbb_processors.scale_factors import ScaleFactor, ScaleFactors
from vhbb_processors.tagging import JetSettings


class Variations:
    """The config's weight systematics, ready to be applied to chunks."""

    def __init__(self, systematics: Sequence[Any], settings: JetSettings | None = None) -> None:
        self.of_weights = [item for item in systematics if item.effect == "weight"]
        self._factors = [ScaleFactor(item, settings) for item in self.of_weights if item.type == "correction"]
        self.notes = [note for factor in self._factors for note in factor.notes]
        for item in self.of_weights:
            if item.type == "weight":
                _check_constant(item)

    def weights(
        self,
        base: np.ndarray,
        process: str | None,
        branches: Branches,
        jets: Any,
        rows: np.ndarray,
        columns: Mapping[str, np.ndarray],
        remarks: Counter[str],
    ) -> dict[str, np.ndarray]:
        """The columns weight and weight_NAME_up, _down. `process` is None for collision data."""
        acting = [item for item in self.of_weights if process is not None and item.acts_on(process)]
        on_events = partial(branches.per_event, rows=rows, given=columns)
        factors = ScaleFactors([f for f in self._factors if f.item in acting], on_events, jets, rows)
        remarks += factors.remarks()
        nominal = base * factors.nominal
        weights = {"weight": nominal}
        for item in self.of_weights:
            if item not in acting:
                up = down = nominal
            elif item.type == "correction":
                up, down = (base * factors.varied(item.name, word) for word in (item.up, item.down))
            else:
                stored = item.type == "generator_scale"
                upward, downward = scale_formulas(branches.tree, item) if stored else (item.up, item.down)
                factor = on_events(upward).astype(np.float64)
                remark = f"had a factor above 100 for {item.name}"
                remark += "" if stored else ": up must be a factor, not a whole weight"
                remarks[remark] += int((np.isfinite(factor) & (np.abs(factor) > 100)).sum())
                up, down = nominal * factor, nominal * (on_events(downward) if downward else 2 - factor)
            for way, varied in (("up", up), ("down", down)):
                faulty = ~np.isfinite(varied)
                remark = f"had no finite weight for {item.name} {way}, and kept the nominal one there"
                remarks[remark] += int((faulty & np.isfinite(nominal)).sum())
                weights[f"weight_{item.name}_{way}"] = np.where(faulty, nominal, varied)
        return weights


def _check_constant(item: Any) -> None:
    """Refuse a relative change, as the type `normalisation` takes it, in place of a factor."""
    up = constant(item.up)
    if 0 < up <= 0.3 and (item.down is None or constant(item.down) < 0):
        raise ConfigError(
            f"Systematic '{item.name}': up is a factor on the weight, so {up:g} would remove {1 - up:.0%} of "
            f"the yield. Write {1 + up:g} for ±{up * 100:g}%, or give down as well if you mean it."
        )
