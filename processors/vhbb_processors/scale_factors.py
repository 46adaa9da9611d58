"""Scale factors for events and jets. Each enters the nominal weight once, however many systematics vary it."""

import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from vhbb_decorr import ConfigError, InputError
from vhbb_processors.corrections import Correction, quantity
from vhbb_processors.quality import holds

_TERM = re.compile(r"(?<![\w.])[A-Za-z_][\w.]*+(?:\[\w+\])?+(?!\s*\()")
_FLAVOURS = {0: "light", 4: "charm", 5: "bottom"}


class ScaleFactor:
    """One systematic of the type `correction`. `settings` define the jets, or are None for a table."""

    def __init__(self, item: Any, settings: Any) -> None:
        self.item, self.correction = item, Correction(item, item.name, varied=True)
        self.key = (self.correction.identity, item.nominal, item.per == "event")
        self.efficiency = None if item.efficiency is None else quantity(item.efficiency, item.name)
        self.jet_eta = settings.jet_eta if settings else math.inf
        self.notes = []
        ours, theirs = settings and settings.working_point, self.correction.working_point
        if ours and theirs and not math.isclose(ours, theirs, rel_tol=0.01):
            self.notes.append(
                f"the factors of '{item.name}' are for a cut at {theirs:g}, but selection.working_point is "
                f"{ours:g}. Check the tagger, the working point and the year"
            )
        if "discriminant" in self.correction.numeric:
            self.notes.append(
                f"the factors of '{item.name}' reshape the tagger, and are not renormalised: correct the yield "
                "before tagging with input.weight_factors"
            )
        if self.efficiency and settings and settings.tagging == "truth":
            raise ConfigError(
                f"Systematic '{item.name}': truth tagging leaves no b-jet untagged, so remove 'efficiency', "
                "or set 'tagging: discriminant' under 'selection'."
            )


class _Applied:
    """A scale factor on the selected events, or on all their jets. `covered` says where it applies."""

    def __init__(
        self,
        factor: ScaleFactor,
        on_events: Callable[[str], np.ndarray],
        jets: Any,
        rows: np.ndarray,
    ) -> None:
        self.factor, self.item, self.correction = factor, factor.item, factor.correction
        self._on_events, self._jets, self._rows = on_events, jets, len(rows)
        item, per_event = self.item, self.item.per == "event"
        self._indices: np.ndarray
        self.owners: np.ndarray
        self._indices, self.owners = (rows, np.arange(len(rows))) if per_event else jets.in_events(rows)
        self.covered = np.ones(len(self.owners), bool)
        self.flavours: np.ndarray | None = None
        self.truth: np.ndarray | None = None
        if not per_event:
            self.tagged = jets.is_b(self._indices)
            if factor.efficiency:
                self.covered = np.abs(jets.eta[self._indices]) < factor.jet_eta
            elif item.per == "b_jet":
                self.covered = self.tagged.copy()
        if item.where:
            self.covered &= holds(self.evaluate(item.where))
        if not per_event and self.correction.flavour:
            self._limit_to_its_flavours()
        self.nominal = self._look_up(item.nominal, self.covered, np.ones(len(self.owners)))

    def evaluate(self, formula: str, at: Any = slice(None)) -> np.ndarray:
        if self.item.per == "event":
            return self._on_events(formula)[at]
        return self._jets.values(formula, self._indices[at])

    def varied(self, word: str) -> np.ndarray:
        """A source of uncertainty that exists for some flavours leaves the others nominal."""
        return self._look_up(word, self.covered & self._has(word), self.nominal)

    def same_as(self, other: "_Applied") -> Any:
        """Where both look up one factor. One correction may well serve two leptons of an event."""
        if self.factor.key != other.factor.key or self.item.per != "event":
            return self.factor.key == other.factor.key
        same = np.ones(len(self.owners), bool)
        for name, ours in self.correction.numeric.items():
            theirs = other.correction.numeric[name]
            if not (terms := set(_TERM.findall(ours))) or terms != set(_TERM.findall(theirs)):
                same &= np.isclose(self.evaluate(ours), self.evaluate(theirs), rtol=1e-5, equal_nan=True)
        return same

    def product(self, values: np.ndarray, where: np.ndarray) -> np.ndarray:
        """For each event, the product of its values where they count."""
        product = np.ones(self._rows)
        np.multiply.at(product, self.owners[where], values[where])
        return product

    def _limit_to_its_flavours(self) -> None:
        formula = self.correction.numeric[self.correction.flavour or ""]
        self.flavours, truth = self.evaluate(formula), self._jets.true_flavour(self._indices)
        suits = self._has(self.item.nominal)
        if formula in ("0", "4", "5") and not self.item.where and truth is not None:
            suits = suits & (truth == self.flavours)  # 'flavor: 5' is no reason to take a light jet for a b
        self.truth = self.flavours if truth is None else truth
        self.covered &= suits

    def _has(self, word: str) -> Any:
        if self.flavours is None or (known := self.correction.flavours(word)) is None:
            return True
        return np.isin(self.flavours, list(known))

    def _look_up(self, word: str, where: np.ndarray, elsewhere: np.ndarray) -> np.ndarray:
        values = elsewhere.copy()
        values[where] = self.correction(partial(self.evaluate, at=where), int(where.sum()), word)
        if self.factor.efficiency:
            missed = where & ~self.tagged
            efficiency = self.factor.efficiency(partial(self.evaluate, at=missed), int(missed.sum()))
            if (wrong := efficiency[(efficiency < 0) | (efficiency >= 1)]).size:
                raise InputError(
                    f"Systematic '{self.item.name}': an untagged jet has the efficiency {wrong[0]:g}. "
                    "It must be a fraction, at least 0 and below 1."
                )
            values[missed] = np.maximum(1 - values[missed] * efficiency, 0) / (1 - efficiency)
        return values


class ScaleFactors:
    """Several scale factors on the selected events of a chunk. `nominal` is their product."""

    def __init__(
        self,
        factors: Sequence[ScaleFactor],
        on_events: Callable[[str], np.ndarray],
        jets: Any,
        rows: np.ndarray,
    ) -> None:
        self._size = len(rows)
        self._applied = {factor.item.name: _Applied(factor, on_events, jets, rows) for factor in factors}
        # Where each is the first to bring its factor.
        self._first: list[tuple[_Applied, np.ndarray]] = []
        for applied in self._applied.values():
            first = applied.covered.copy()
            for other, theirs in self._first:
                if other.factor.key == applied.factor.key:
                    first &= ~(theirs & applied.same_as(other))
            if first.any():
                self._first.append((applied, first))
        self._products = [applied.product(applied.nominal, first) for applied, first in self._first]
        self.nominal = math.prod(self._products, start=np.ones(self._size))

    def varied(self, name: str, word: str) -> np.ndarray:
        """The product, with one systematic's factor at this variation."""
        varying = self._applied[name]
        product = varying.product(varying.varied(word), varying.covered)
        for (other, first), whole in zip(self._first, self._products, strict=True):
            if other.factor.key == varying.factor.key:
                whole = other.product(other.nominal, first & ~(varying.covered & varying.same_as(other)))
            product *= whole
        return product

    def remarks(self) -> Counter[str]:
        """Tagged jets of a flavour that none of the b-tagging factors is for."""
        by_flavour = [one for one in self._applied.values() if one.truth is not None]
        if not by_flavour:
            return Counter()
        one = by_flavour[0]
        bare = one.tagged & ~np.any([each.covered for each in by_flavour], axis=0)
        return Counter(
            {
                f"had a tagged {word} jet that no scale factor covers. Declare a correction for the flavour "
                f"{code}, with 'flavor: Jet_hadronFlavour' among its inputs": len(
                    np.unique(one.owners[bare & (one.truth == code)])
                )
                for code, word in _FLAVOURS.items()
            }
        )
