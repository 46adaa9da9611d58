"""A workspace's template of the estimated background, replaced by the model that takes it from data.

pyhf has no polynomial, so each Bernstein term is a sample with a `normfactor` as its coefficient. The free
spectrum is a `shapefactor` that the categories share. A `staterror` cannot be shared between channels, so
the pooled spectrum's MC error is a `histosys` for each bin.
"""

import copy
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vhbb_decorr.fit.transfer_model import Terms, TransferModel

CLOSURE = "closure"
OWN_PARAMETERS = ("transfer_", "spectrum_", "mcstat_")
"""How the names of the other parameters that are added here begin."""
_NEGLIGIBLE = 0.01  # of the Poisson variance, in every bin
Spec = dict[str, Any]


@dataclass(frozen=True)
class Replacement:
    """`channels` has the workspace's names of each panel's categories, and `parameters` its Asimov point."""

    model: TransferModel
    parameters: np.ndarray
    channels: Sequence[Sequence[str]]
    sample: str
    excess: float
    """By what factor any fitted data exceed the Asimov background, at most. The bounds leave room for it."""

    def within(self, workspace: Spec, closure: float = 0.0) -> Spec:
        """The new workspace. `closure` is the size of the spurious signal, as a signal strength."""
        workspace = copy.deepcopy(workspace)
        channels = {channel["name"]: channel for channel in workspace["channels"]}
        settings: dict[str, Spec] = {}
        for panel, terms, names in zip(self.model.panels, self.model.terms, self.channels, strict=True):
            for category, name in enumerate(names):
                samples = [own for own in channels[name]["samples"] if own["name"] != self.sample]
                samples += self._terms(terms, category, names, settings)
                if closure:
                    _prune(
                        samples,
                        terms.background(self.parameters)[category]
                        + panel.templates[:, category].sum(axis=0),
                    )
                    fake = closure * panel.templates[0, category]
                    samples.append(_sample(CLOSURE, 0 * fake, [_shift(CLOSURE, 0 * fake, fake)]))
                channels[name]["samples"] = samples
        workspace["measurements"][0]["config"]["parameters"] += list(settings.values())
        return workspace

    def _terms(
        self, terms: Terms, category: int, names: Sequence[str], settings: dict[str, Spec]
    ) -> list[Spec]:
        room, group = max(10.0, 5 * self.excess), names[0]

        def coefficients(prefix: str, places: np.ndarray, basis: np.ndarray) -> list[tuple[np.ndarray, Spec]]:
            highest = room * max(float(np.abs(self.parameters[places]).max()), 1)
            for index, place in enumerate(places):
                lowest = 0.0 if self.model.bounds[place, 0] == 0 else -highest
                name = f"{prefix}_{index}"
                settings[name] = {
                    "name": name,
                    "inits": [float(self.parameters[place])],
                    "bounds": [[lowest, highest]],
                }
            return [(row, _modifier(f"{prefix}_{index}", "normfactor")) for index, row in enumerate(basis)]

        if len(terms.pulls):
            spectrum = coefficients(f"spectrum_{group}", terms.spectrum, terms.spectrum_basis)
            for index, error in enumerate(terms.mc_error if room > 10 else ()):  # pyhf's own bounds are ±5
                name = f"mcstat_{group}_{index}"
                settings[name] = {"name": name, "bounds": [[min(-5, -1 / error), room / error]]}
        else:
            name = f"spectrum_{group}"
            spectrum = [(self.parameters[terms.spectrum], _modifier(name, "shapefactor"))]
            if room > 10:  # pyhf's own bound
                settings[name] = {"name": name, "bounds": [[0.0, room]] * len(terms.spectrum)}
        factors = [spectrum]
        if category:
            factors.append(
                coefficients(
                    f"transfer_{names[category]}", terms.transfer[category - 1], terms.transfer_basis
                )
            )

        samples = []
        for index, chosen in enumerate(itertools.product(*factors)):
            shapes, modifiers = zip(*chosen, strict=True)
            values = terms.flat[category] * np.prod(shapes, axis=0)
            shifts = np.diag(values * terms.mc_error) if len(terms.pulls) else ()
            errors = [_shift(f"mcstat_{group}_{i}", values, own) for i, own in enumerate(shifts) if own.any()]
            samples.append(
                _sample(f"{self.sample}[{index}]" if index else self.sample, values, [*modifiers, *errors])
            )
        return samples


def _prune(samples: list[Spec], rate: np.ndarray) -> None:
    """Drop a channel's MC errors where they are negligible: their parameters would slow every diagnostic."""
    errors = [own["data"] for sample in samples for own in sample["modifiers"] if own["type"] == "staterror"]
    if (np.square(errors).sum(axis=0) <= _NEGLIGIBLE * rate).all():
        for sample in samples:
            sample["modifiers"] = [own for own in sample["modifiers"] if own["type"] != "staterror"]


def _sample(name: str, values: np.ndarray, modifiers: list[Spec]) -> Spec:
    return {"name": name, "data": values.tolist(), "modifiers": modifiers}


def _modifier(name: str, kind: str, data: Any = None) -> Spec:
    return {"name": name, "type": kind, "data": data}


def _shift(name: str, values: np.ndarray, change: np.ndarray) -> Spec:
    return _modifier(
        name, "histosys", {"hi_data": (values + change).tolist(), "lo_data": (values - change).tolist()}
    )
