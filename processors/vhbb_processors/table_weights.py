"""The weights of a table's selected rows, with their variations."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from vhbb_decorr import ConfigError, InputError
from vhbb_processors.table_cuts import Columns
from vhbb_processors.table_events import TableEvents
from vhbb_processors.weight_sums import IN_EVENTS

if TYPE_CHECKING:
    from vhbb_processors.table import TableProcessor

_FAR = 3  # a variation that changes most weights by this factor is of the other type
_OF_THE_GENERATOR = re.compile(r"(?i)(gen|mc)_?(event_?)?weights?(\[0\])?|weight_?(gen|mc)(_nosys)?")
_OTHER_TYPE = {
    "weight": "whole weights, its type is replacement_weight",
    "replacement_weight": "factors, its type is weight; if it is one factor of several, set 'replaces'",
}


@dataclass
class TableWeights:
    """`derived` has a value for each of `events`, and `selected` for each of `rows`."""

    owner: "TableProcessor"
    metadata: Mapping[str, Any]
    formula: str
    events: TableEvents
    rows: np.ndarray
    derived: Columns
    selected: Columns

    def __post_init__(self) -> None:
        self.inputs = self.owner.config.input
        self.process = self.metadata["process"] if self.metadata["isMC"] else None

    def columns(self, remarks: Counter[str], varied: bool) -> Columns:
        """The columns weight and weight_NAME_up, _down. Unless `varied`, all hold the nominal weight."""
        declared: list[Any] = [item for item in self.owner.config.systematics if item.effect == "weight"]
        weights = {"weight": np.ones(len(self.rows))}
        if self.process is not None:
            self._check_normalisation(remarks)
            weights = self._weigh(self.events, self.formula, remarks if varied else None)
        nominal = weights["weight"]
        for item in declared:
            if varied and item.type in _OTHER_TYPE and item.acts_on(self.process):
                if item.type == "replacement_weight":
                    weights |= self._replaced(item, nominal, remarks)
                ratio = np.abs(weights[f"weight_{item.name}_up"] / nominal)
                far = int(np.count_nonzero((ratio > _FAR) | (ratio < 1 / _FAR)))
                if 2 * far > len(ratio) and self.events.needs(item.up):
                    remark = f"changed weight more than threefold for {item.name}. If {item.up} holds "
                    remarks[remark + _OTHER_TYPE[item.type]] = far
        names = [f"weight_{item.name}_{way}" for item in declared for way in item.directions]
        return {name: weights.get(name, nominal) for name in ("weight", *names)}

    def _weigh(self, source: TableEvents, weight: str, remarks: Counter[str] | None = None) -> Columns:
        """With `remarks`, also the variations that are factors."""
        product = np.full(len(self.rows), float(self.metadata["scale"]))
        product *= source.evaluate(weight)[self.rows]
        for formula in self.inputs.weight_factors:
            product *= source.evaluate(formula, self.derived)[self.rows]
        factors = self.owner._corrections if remarks is None else self.owner._factors
        told = Counter[str]() if remarks is None else remarks
        return factors.weights(product, self.process, source.branches, None, self.rows, self.selected, told)

    def _replaced(self, item: Any, nominal: np.ndarray, remarks: Counter[str]) -> Columns:
        def weigh(formula: str) -> np.ndarray:
            if item.replaces is None:
                return self._weigh(self.events, formula)["weight"]
            other = self.events.replaced({item.replaces: formula}, f"The systematic '{item.name}'")
            weights = self._weigh(other, self.formula)["weight"]
            if not other.is_varied:
                raise ConfigError(
                    f"Systematic '{item.name}': '{item.replaces}' is in neither input.weight nor "
                    "input.weight_factors, so replacing it changes nothing. Put it there."
                )
            return weights

        up, found = weigh(item.up), {}
        for way, varied in (("up", up), ("down", weigh(item.down) if item.down else 2 * nominal - up)):
            faulty = ~np.isfinite(varied)
            remark = f"had no finite weight for {item.name} {way}, and kept the nominal one there"
            remarks[remark] += int(np.count_nonzero(faulty & np.isfinite(nominal)))
            found[f"weight_{item.name}_{way}"] = np.where(faulty, nominal, varied)
        return found

    def _check_normalisation(self, remarks: Counter[str]) -> None:
        tree, has_xsec = self.events.tree, self.metadata.get("has_xsec")
        if not has_xsec:
            if _OF_THE_GENERATOR.fullmatch(self.formula) and not self.inputs.weight_factors:
                remark = f"count with {self.formula} as their yield, since there is no xsec. If that is the "
                remarks[remark + "generator's weight, the dataset is NOT normalised: give its xsec"] = len(
                    self.rows
                )
            return
        needs = self.events.needs(self.formula)
        used = {
            *needs,
            *(name for factor in self.inputs.weight_factors for name in self.events.needs(factor)),
        }
        if twice := used.intersection(IN_EVENTS):
            raise InputError(
                f"{tree.path}: the weight uses the sum {min(twice)}, and a dataset with an xsec is divided by that "
                "again. Take the normalisation out of the weight, or remove xsec."
            )
        if (
            not self.inputs.sumw
            and "genWeight" in tree.names
            and "genWeight" not in needs
            and tree.sibling("Runs")
        ):
            raise InputError(
                f"{tree.path}: Runs/genEventSumw is the sum of genWeight, and the weight is '{self.formula}'. "
                "Set input.weight to genWeight, name the right sum as input.sumw, or, if the weights are "
                "yields, remove xsec."
            )
