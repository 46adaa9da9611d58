"""The factors by which the jet scale and the jet resolution move each stored jet."""

from collections.abc import Callable
from typing import Any

import numpy as np

from vhbb_decorr import ConfigError, InputError
from vhbb_processors.corrections import Correction, constant, quantity
from vhbb_processors.identity import jet_normals
from vhbb_processors.objects import Particles, holds

_NOMINAL_WORDS = ("nom", "nominal", "central")
_SIGNS = {"up": 1, "down": -1}
_MATCH_WIDTHS = 3  # CMS takes a true jet that is further away than this for a wrong match


class JetVariation:
    """One systematic of the type `jet_scale` or `jet_resolution`."""

    def __init__(self, item: Any) -> None:
        self.item, self._who = item, f"Systematic '{item.name}'"
        self._lookup = Correction(item.lookup, item.name, varied=None) if item.lookup else None
        self._truth = getattr(item, "truth_pt", None)
        self.smears_nominal = getattr(item, "smear_nominal", False)
        source = getattr(item, "resolution", None)
        self._resolution = None if source is None else quantity(source, item.name)
        self._nominal = None
        if self._lookup and self._lookup.varied:
            words = self._lookup.words() or ()
            self._nominal = item.lookup.nominal or next((w for w in _NOMINAL_WORDS if w in words), "nominal")
            if item.type == "jet_resolution" and not (self._truth or self._resolution):
                raise ConfigError(
                    f"{self._who}: the lookup is a factor on the resolution, so it needs something to "
                    "multiply. Add truth_pt: 'GenJet_pt[Jet_genJetIdx]', or the simulation's 'resolution'."
                )
        elif self.smears_nominal:
            raise ConfigError(
                f"{self._who}: smear_nominal needs the lookup of a scale factor, with the input that chooses "
                "the variation left out."
            )
        # A size multiplies a jet's whole pT, or only its mismeasurement.
        self._of_mismeasurement = bool(self._truth or self._resolution)
        self._check(np.array([constant(item.size)]), ConfigError)

    def factors(
        self, jets: Particles, numbers: Callable[[], dict[str, np.ndarray]], to_gev: float
    ) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
        """A factor on each jet for `nominal` and each direction, the jets it acts on, and those without a size."""
        item = self.item
        at = np.flatnonzero(holds(jets.values(item.where))) if item.where else np.arange(len(jets.pt))

        def evaluate(formula: str) -> np.ndarray:
            return jets.values(formula, at)

        def normals() -> np.ndarray:
            # Two systematics that vary one smearing must draw the same numbers.
            name = item.lookup.correction if self._nominal else item.name
            return jet_normals(numbers(), jets.offsets, name)[at]

        with np.errstate(all="ignore"):
            changes = self._sizes(evaluate, len(at))
            unknown = at[~np.isfinite(changes["up"])]
            if self._of_mismeasurement:
                error = 1 - evaluate(self._truth or "0") * to_gev / jets.pt[at]  # NaN without a match
                matched, noise = (error < 1) & bool(self._truth), 0.0
                if self._resolution:
                    width = self._resolution(evaluate, len(at))
                    matched, noise = matched & (np.abs(error) < _MATCH_WIDTHS * width), width * normals()
                changes = {
                    way: np.where(matched, size * error, noise * np.sqrt(np.maximum((1 + size) ** 2 - 1, 0)))
                    for way, size in changes.items()
                }
            elif item.type == "jet_resolution":
                changes = {"up": changes["up"] * normals()}
        factors = {way: np.ones(len(jets.pt)) for way in ("nominal", *item.directions)}
        for way in changes.keys() & factors.keys():
            factors[way][at] = np.maximum(1 + np.where(np.isfinite(changes[way]), changes[way], 0.0), 0)
        return factors, at, unknown

    def _sizes(self, evaluate: Callable[[str], np.ndarray], count: int) -> dict[str, np.ndarray]:
        """The signed, relative change in each direction."""
        if self._lookup and self._nominal:
            nominal = self._lookup(evaluate, count, self._nominal)
            varied = {way: self._lookup(evaluate, count, getattr(self.item.lookup, way)) for way in _SIGNS}
            self._check(varied["up"] / nominal - 1, InputError)
            if self.smears_nominal:
                return {way: values - 1 for way, values in (varied | {"nominal": nominal}).items()}
            return {way: values / nominal - 1 for way, values in varied.items()}
        size = self._lookup(evaluate, count) if self._lookup else evaluate(self.item.size)
        self._check(size, InputError)
        return {way: sign * size for way, sign in _SIGNS.items()}

    def _check(self, sizes: np.ndarray, error: type[Exception]) -> None:
        sizes = np.abs(sizes[np.isfinite(sizes) & (sizes != 0)])
        typical = float(np.median(sizes)) if len(sizes) else 0.0
        # Doubling and removing the mismeasurement is a choice that one can make, but no lookup's result.
        if typical <= (0.5 if not self._of_mismeasurement else 0.8 if self._lookup else 1.0):
            return
        cure = "The size is a relative change: write 0.02 for 2%, not 1.02 or 2"
        if self._lookup:
            cure = (
                "This lookup seems to be a scale factor. Leave the input that chooses its variation out of "
                "'inputs', and the size is taken from up over nominal; or look up the uncertainty instead"
            )
        raise error(f"{self._who}: a size of {typical:.3g} is a variation of {typical:.0%}. {cure}.")
