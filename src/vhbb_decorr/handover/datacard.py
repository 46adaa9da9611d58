"""A datacard for CMS's Combine.

Each bin is a channel, as in Combine's own ABCD cards, because a text card can give a parameter only to a whole
process of a channel. Free bins and MC errors so become `rateParam`s, and the likelihood stays ours. `autoMCStats`
would not do: its error follows the fitted normalisations, where a `staterror`'s relative size is fixed.
"""

import copy
import fnmatch
import hashlib
import json
import textwrap
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np
import uproot

from vhbb_decorr.engine.likelihood import Spec, normsys_coefficients
from vhbb_decorr.foundation.documents import write_text
from vhbb_decorr.handover.stored_fit import (
    NUISANCES,
    Difference,
    StoredFit,
    Written,
    identifiers,
    of_type,
    shifts,
    shortfall,
)

_RESERVED = (
    "r MH ONE ZERO data_obs CMS_th1x CMS_channel imax jmax kmax shapes bin observation process rate nuisance"
)
_RANGES = {"shape": 4.0, "lnN": 7.0}
"""Combine's, for a nuisance of each type."""
_LOGNORMAL_TOLERANCE = 0.002
"""Of a yield. A normalisation that `lnN` would miss by more gets our own interpolation as a formula."""
_NO_BACKGROUND = "nothing"
"""A process of 10⁻⁹ events, for a bin without background, which Combine refuses."""


def write_datacard(stored: StoredFit, folder: Path, remarks: Sequence[str]) -> Written:
    card = _Card(stored)
    differences = card.differences()
    comments = [
        f"# {line}" for text in (*remarks, *map(str, differences)) for line in textwrap.wrap(text, 110)
    ]
    write_text(folder / "datacard.txt", "\n".join([*comments, *card.lines("shapes.root")]) + "\n")
    with uproot.recreate((folder / "shapes.root").open("w+b")) as file:
        for channel, templates in card.templates().items():
            file.mkdir(channel).update(
                {name: (np.array([y]), np.array([0.0, 1.0])) for name, y in templates.items()}
            )
    strength = stored.parameter(stored.poi)
    # Combine's searches start from the range of r, and are quicker and more exact in one of a few errors.
    highest = min(strength.high, max(stored.fit.signal_strength, 1) + 10 * stored.fit.scale)
    limits = f"--rMin {strength.low:g} --rMax {highest:.3g}"
    # The robust search can miss the crossing when it starts from a best fit on the bound of r.
    search = " --robustFit 1" * (stored.fit.signal_strength > strength.low + 0.01 * stored.fit.scale)
    usage = f"""\
text2workspace.py datacard.txt
combine -M Significance datacard.root {limits}
combine -M MultiDimFit datacard.root {limits} --algo singles{search}
combine -M AsymptoticLimits datacard.root {limits}{"" if stored.is_observed else " --run blind"}

Combine's outer bands are the quantiles 2.5% and 97.5%, and ours ±2σ, so its lie 1 to 3% nearer to the median.

Each bin of a region is a channel, REGION_binN. Systematics keep their names, so combineCards.py correlates them with
those of other cards. The parameters that belong to this fit alone end in _{card.tag}, so it does not."""
    return Written(usage, card.names, differences)


def _with_held_nuisances_applied(stored: StoredFit) -> StoredFit:
    """A card can freeze a nuisance only at zero, so the effect of a fixed one goes into the templates."""
    held = {name: p.start for name in stored.modifiers(*NUISANCES) if (p := stored.parameter(name)).fixed}
    if not held:
        return stored
    workspace = copy.deepcopy(stored.stored)
    for sample in (sample for channel in workspace["channels"] for sample in channel["samples"]):
        shift, factor = np.zeros(len(sample["data"])), 1.0
        for name, (down, up) in shifts(sample).items():
            x = held.get(name, 0.0)
            even = x * _smooth_sign(x)
            shift += (x * (up - down) + even * (up + down)) / 2
        for modifier in of_type(sample, "normsys"):
            factor *= _normsys(
                held.get(modifier["name"], 0.0), modifier["data"]["lo"], modifier["data"]["hi"]
            )
        sample["modifiers"] = [modifier for modifier in sample["modifiers"] if modifier["name"] not in held]
        sample["data"] = (factor * (sample["data"] + shift)).tolist()
        for modifier in of_type(sample, "histosys"):
            modifier["data"] = {side: (factor * (y + shift)).tolist() for side, y in modifier["data"].items()}
    return replace(stored, stored=workspace)


@dataclass(eq=False)
class _Column:
    """One process in one bin."""

    region: str
    channel: str
    process: str
    is_signal: bool
    rate: float
    cell: tuple[int, int] = (0, 0)
    """Its sample and its bin in the likelihood."""
    shapes: dict[str, tuple[float, float]] = field(default_factory=dict)
    lognormals: dict[str, tuple[float, float]] = field(default_factory=dict)
    """By nuisance, down and up: as yields in `shapes`, and as factors here."""


class _Card:
    def __init__(self, stored: StoredFit) -> None:
        self.original = stored
        self.stored = stored = _with_held_nuisances_applied(stored)
        self.tag = hashlib.sha256(json.dumps(stored.channels, sort_keys=True).encode()).hexdigest()[:6]
        self.names = self._names()
        self.columns: list[_Column] = []
        self.observed: dict[str, float] = {}
        self.scaled: dict[str, list[_Column]] = defaultdict(list)
        """By `rateParam`, the columns that it multiplies."""
        self.definitions: dict[str, str] = {}
        self.formulas: dict[str, str] = {}
        self.constraints: dict[str, str] = {}
        self.frozen: set[str] = set()
        self.samples: dict[_Column, tuple[Spec, int]] = {}
        for channel in stored.channels:
            for number, count in enumerate(stored.counts[channel["name"]].tolist()):
                self._add_bin(channel, number, count)
        self.types = {name: "shape" for column in self.columns for name in column.shapes}
        for column, (sample, number) in self.samples.items():
            self._add_factors(column, sample, number)
        self.types |= {name: "lnN" for column in self.columns for name in column.lognormals}

    def _names(self) -> dict[str, dict[str, str]]:
        stored, reserved = self.stored, _RESERVED.split()
        others = [name for name in stored.likelihood.parameters if name != stored.poi]
        parameters = identifiers(others, "p", reserved)
        shared = {name for name in stored.modifiers(*NUISANCES) if not self._is_local(name)}
        parameters = {
            name: word if name in shared else f"{word}_{self.tag}" for name, word in parameters.items()
        }
        scaled = defaultdict(set)
        for sample in (sample for channel in stored.channels for sample in channel["samples"]):
            scaled[sample["name"]].add(self._is_signal(sample))
        # In Combine a process is signal in all channels or in none.
        self.twofold = {name for name, kinds in scaled.items() if len(kinds) == 2}
        samples = [*scaled, *(f"{name} (signal)" for name in sorted(self.twofold))]
        return {
            "channels": identifiers((channel["name"] for channel in stored.channels), "ch"),
            "samples": identifiers(samples, "proc", [*reserved, _NO_BACKGROUND]),
            "parameters": {stored.poi: "r"} | parameters,
        }

    @staticmethod
    def _is_local(nuisance: str) -> bool:
        return nuisance == "closure" or nuisance.startswith("mcstat_")

    def _is_signal(self, sample: Spec) -> bool:
        return any(modifier["name"] == self.stored.poi for modifier in sample["modifiers"])

    def _add_bin(self, channel: Spec, number: int, count: float) -> None:
        region, likelihood = self.names["channels"][channel["name"]], self.stored.likelihood
        name, columns = f"{region}_bin{number}", []
        for sample in channel["samples"]:
            moves = {
                nuisance: both[:, number]
                for nuisance, both in shifts(sample).items()
                if both[:, number].any()
            }
            if not (sample["data"][number] or moves):
                continue
            is_signal = self._is_signal(sample)
            process = sample["name"] + " (signal)" * (is_signal and sample["name"] in self.twofold)
            cell = (
                likelihood.samples.index(sample["name"]),
                likelihood.channels[channel["name"]].start + number,
            )
            column = _Column(
                region, name, self.names["samples"][process], is_signal, sample["data"][number], cell
            )
            self._add_shapes(column, moves, bool(shortfall(sample, lambda _: _RANGES["shape"])[number]))
            self.samples[column] = sample, number
            columns.append(column)
        if (columns or count) and all(column.is_signal for column in columns):
            columns.append(_Column(region, name, _NO_BACKGROUND, False, 1e-9))
        if columns:
            self.columns += columns
            self.observed[name] = count

    def _add_shapes(self, column: _Column, moves: dict[str, np.ndarray], can_be_negative: bool) -> None:
        if not (can_be_negative or any(map(self._is_local, moves))):
            column.shapes = {name: tuple(column.rate + both) for name, both in moves.items()}
            return
        nominal, column.rate = column.rate, float(np.abs([column.rate, *np.ravel([*moves.values()])]).max())
        terms = [f"{nominal / column.rate:.10g}"] * bool(nominal)
        for place, (down, up) in enumerate(both / column.rate for both in moves.values()):
            x, even = f"@{place}", (up + down) / 2
            terms.append(f"{(up - down) / 2:+.10g}*{x}")
            if abs(even) > 1e-9:
                terms.append(f"{even:+.10g}*(abs({x})<1?{x}*{x}*(15+{x}*{x}*(3*{x}*{x}-10))/8:abs({x}))")
        self._multiply_by_formula(column, "shape", "".join(terms).lstrip("+"), list(moves))

    def _add_factors(self, column: _Column, sample: Spec, number: int) -> None:
        for modifier in of_type(sample, "normsys"):
            name, down, up = modifier["name"], modifier["data"]["lo"], modifier["data"]["hi"]
            if down == up == 1:
                continue
            gap = max(abs(_lognormal_excess(step / 10, down, up) - 1) for step in range(-9, 10))
            # A nuisance has one type in a card, so the normalisation that goes with a shape is a formula.
            if name in self.types or gap > _LOGNORMAL_TOLERANCE:
                inside = "1" + "".join(f"+@0*({c:.10g}" for c in normsys_coefficients(up, down)[2:]) + ")" * 6
                text = f"abs(@0)<1?{inside}:exp(abs(@0)*(@0>0?{np.log(up):.10g}:{np.log(down):.10g}))"
                self._multiply_by_formula(column, self.names["parameters"][name], text, [name])
            else:
                column.lognormals[name] = down, up
        for modifier in of_type(sample, "normfactor", "shapefactor", "staterror"):
            parameter, name = (
                self.original.parameter(modifier["name"], number),
                self.names["parameters"][modifier["name"]],
            )
            if modifier["name"] == self.stored.poi or (
                parameter.fixed and parameter.width and parameter.start == 1
            ):
                continue
            if modifier["type"] != "normfactor":
                name = f"{name.removesuffix(self.tag)}bin{number}_{self.tag}"
            limits = f"[{parameter.low:.10g},{parameter.high:.10g}]"
            self.scaled[name].append(column)
            self.definitions[name] = f"{parameter.start:.10g} {limits}"
            if parameter.width:
                self.constraints[name] = f"1 {parameter.width:.10g} {limits}"
            if parameter.fixed:
                self.frozen.add(name)

    def _multiply_by_formula(self, column: _Column, subject: str, text: str, nuisances: list[str]) -> None:
        arguments = ",".join(self.names["parameters"][name] for name in nuisances)
        definition = f"({text}) {arguments}" if nuisances else f"{text} [-2,2]"
        name = self.formulas.setdefault(
            definition, f"{column.process}_{subject}_{len(self.formulas)}_{self.tag}"
        )
        self.scaled[name].append(column)
        self.definitions[name] = definition
        if not nuisances:  # the sign of a negative yield
            self.frozen.add(name)
        for nuisance in nuisances:
            parameter = self.stored.parameter(nuisance)
            self.constraints[self.names["parameters"][nuisance]] = (
                f"0 1 [{parameter.low:.10g},{parameter.high:.10g}]"
            )

    def templates(self) -> dict[str, dict[str, float]]:
        """By channel, the content of each histogram."""
        found = {channel: {"data_obs": count} for channel, count in self.observed.items()}
        for column in self.columns:
            found[column.channel][column.process] = column.rate
            for nuisance, both in column.shapes.items():
                for side, value in zip(("Down", "Up"), both, strict=True):
                    found[column.channel][f"{column.process}.{self.names['parameters'][nuisance]}{side}"] = (
                        value
                    )
        return found

    def lines(self, shapes: str) -> Iterator[str]:
        rule, columns, parameters = "-" * 80, self.columns, self.names["parameters"]
        signals, backgrounds = (
            [*dict.fromkeys(c.process for c in columns if c.is_signal == kind)] for kind in (True, False)
        )
        numbers = {name: -index for index, name in enumerate(signals)}
        numbers |= {name: index for index, name in enumerate(backgrounds, 1)}
        yield from (f"imax {len(self.observed)}", f"jmax {len(numbers) - 1}", "kmax *", rule)
        yield from (f"shapes * * {shapes} $CHANNEL/$PROCESS $CHANNEL/$PROCESS.$SYSTEMATIC", rule)
        yield from _aligned(
            [["bin", *self.observed], ["observation", *(f"{n:.10g}" for n in self.observed.values())]]
        )
        yield rule
        rows = [
            ["bin", *(column.channel for column in columns)],
            ["process", *(column.process for column in columns)],
            ["process", *(str(numbers[column.process]) for column in columns)],
            ["rate", *(f"{column.rate:.10g}" for column in columns)],
        ]
        for name, kind in self.types.items():
            rows.append([f"{parameters[name]} {kind}", *(_effect(column, name) for column in columns)])
        table = _aligned(rows)
        yield from (*table[:4], rule, *table[4:], rule)
        yield "# No parameters from this line: it makes `shape` interpolate the yields themselves, as HistFactory does."
        yield "* autoMCStats -1 0 2"
        typed = {parameters[name] for name in self.types}
        yield from (f"{name} param {text}" for name, text in self.constraints.items() if name not in typed)
        for name, scaled in self.scaled.items():
            yield from (
                f"{name} rateParam {place} {self.definitions[name]}" for place in self._places(scaled)
            )
        if errors := [name for name in self.constraints if name in self.scaled]:
            yield f"mcstat group = {' '.join(errors)}"
        yield from (f"nuisance edit freeze {name}" for name in sorted(self.frozen))

    def _places(self, scaled: list[_Column]) -> list[str]:
        """The channel and process of few lines that match just these columns."""
        wanted, places = set(scaled), []
        left = set(scaled)
        for column in scaled:
            patterns = [
                (c, p) for c in ("*", f"{column.region}_bin*", column.channel) for p in ("*", column.process)
            ]
            for channel, process in patterns if column in left else ():
                channels = set(fnmatch.filter(self.observed, channel))
                matched = {c for c in self.columns if c.channel in channels and process in ("*", c.process)}
                if matched <= wanted & left:
                    places.append(f"{channel} {process}")
                    left -= matched
                    break
        return places

    def differences(self) -> list[Difference]:
        stored = self.stored
        ranges = {stored.index(name): (-_RANGES[kind], _RANGES[kind]) for name, kind in self.types.items()}
        found = stored.within("Combine", ranges)
        if unequal := sorted(
            {n for c in self.columns for n, (down, up) in c.lognormals.items() if abs(down * up - 1) > 1e-9}
        ):
            cause = (
                f"Between ±1σ, lnN interpolates {', '.join(unequal)} otherwise than we do, "
                f"by at most {_LOGNORMAL_TOLERANCE:.1%} of a yield each."
            )
            found.append(stored.with_rates(cause, self._rates))
        if stored.goes_negative:
            cause = "The fit expects a negative number of events in an empty bin, where Combine expects none."
            found.append(
                stored.with_rates(cause, lambda point: stored.likelihood.by_sample(point).sum(axis=0).clip(0))
            )
        return found

    @cached_property
    def _lognormal_cells(self) -> dict[tuple[str, float, float], tuple[np.ndarray, ...]]:
        cells = defaultdict(list)
        for column in self.columns:
            for name, (down, up) in column.lognormals.items():
                cells[name, down, up].append(column.cell)
        return {key: tuple(np.transpose(places)) for key, places in cells.items()}

    def _rates(self, point: np.ndarray) -> np.ndarray:
        rates = self.stored.likelihood.by_sample(point)
        for (name, down, up), cells in self._lognormal_cells.items():
            rates[cells] *= _lognormal_excess(float(point[self.stored.index(name)]), down, up)
        return rates.sum(axis=0)


def _effect(column: _Column, nuisance: str) -> str:
    if nuisance in column.lognormals:
        return "{:.8g}/{:.8g}".format(*column.lognormals[nuisance])
    return "1" if nuisance in column.shapes else "-"


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


@lru_cache(maxsize=10_000)
def _lognormal_excess(pull: float, down: float, up: float) -> float:
    """Combine's factor for `lnN down/up` over ours. It blends the two logarithms within ±½σ."""
    if abs(pull) >= 1:
        return 1.0
    theirs = np.exp(pull * (np.log(up / down) + np.log(up * down) * _smooth_sign(2 * pull)) / 2)
    return float(theirs / _normsys(pull, down, up))


def _smooth_sign(x: float) -> float:
    """The step from −1 to 1 with which HistFactory and Combine join a nuisance's two sides."""
    x = min(max(x, -1), 1)
    return x * (15 + x**2 * (3 * x**2 - 10)) / 8


def _normsys(pull: float, down: float, up: float) -> float:
    if abs(pull) >= 1:
        return (up if pull > 0 else down) ** abs(pull)
    return float(np.polynomial.polynomial.polyval(pull, [1, *normsys_coefficients(up, down)[2:]]))
