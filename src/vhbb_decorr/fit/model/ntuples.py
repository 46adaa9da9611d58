"""The ROOT inputs from which the stock `cabinetry templates` rebuilds the very templates that we fit."""

import ast
import io
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import uproot

from vhbb_decorr.config.fit_schema import Region, applies
from vhbb_decorr.fit.model.channels import Channel
from vhbb_decorr.fit.model.fit_model import FitModel
from vhbb_decorr.fit.model.names import DATA_SAMPLE, Names
from vhbb_decorr.foundation.expressions import Expression
from vhbb_decorr.statistics.bins import effective_events
from vhbb_decorr.templates.formulas import column
from vhbb_decorr.templates.placing import Placement

_BASKET = 100_000


def write_ntuples(
    sample: pd.DataFrame, model: FitModel, channels: Sequence[Channel], names: Names, folder: Path
) -> list[Region]:
    """Write a file for each sample, and return the regions as they must read for those files.

    The rows are no events, and stand in the middle of their bins. A `nominal` tree has just enough of them to
    give each bin its Σw and Σw². Variations and data need no MC-statistical error, so they have one for each.
    """
    columns, regions = _columns(sample, model, channels, names)

    def write(name: str, trees: dict[str, tuple[np.ndarray, np.ndarray | None]]) -> None:
        # uproot would read a colon or a URL into the folder's name.
        buffer = _Buffer()
        with uproot.recreate(buffer, compression=uproot.ZSTD(1)) as file:
            for key, sums in trees.items():
                types = {column: values.dtype for column, values in columns.items()} | {"weight": np.float64}
                tree = file.mktree(key, types)
                for bins, weights in _rows(*sums):
                    tree.extend(
                        {column: values[bins] for column, values in columns.items()} | {"weight": weights}
                    )
        (folder / f"{name}.root").write_bytes(buffer.getvalue())

    folder.mkdir(parents=True, exist_ok=True)
    write(DATA_SAMPLE, {"nominal": (np.concatenate([channel.observed for channel in channels]), None)})
    for index, name in enumerate(model.processes.names):
        if not any(channel.present[index] for channel in channels):
            continue
        values, variances = (np.concatenate([c.nominal[part][index] for c in channels]) for part in (0, 1))
        trees: dict[str, tuple[np.ndarray, np.ndarray | None]] = {"nominal": (values, variances)}
        for nuisance in model.nuisances:
            if nuisance.name in model.sources and applies(nuisance.samples, name):
                for side, direction in enumerate(("up", "down")):
                    pairs = [c.variations.get(nuisance.name, (c.nominal.values,) * 2) for c in channels]
                    content = np.concatenate([pair[side][index] for pair in pairs])
                    trees[f"{names.parameters[nuisance.name]}_{direction}"] = (content, None)
        write(names.samples[name], trees)
    return regions


def _rows(values: np.ndarray, variances: np.ndarray | None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Baskets of bins and weights. In a bin, all weights but the last are equal, so they take no space."""
    if variances is None:
        yield np.arange(len(values)), values
        return
    count = np.maximum(np.ceil(effective_events(values, variances)), 2)
    step = np.sqrt(np.maximum(variances - values**2 / count, 0) / (count * (count - 1)))
    usual, last = values / count - step, values / count + (count - 1) * step
    ends = np.cumsum(count).astype(np.int64)
    for start in range(0, ends[-1], _BASKET):
        rows = np.arange(start, min(start + _BASKET, ends[-1]))
        bins = np.searchsorted(ends, rows, side="right")
        yield bins, np.where(rows == ends[bins] - 1, last[bins], usual[bins])


class _Buffer(io.BytesIO):
    def close(self) -> None:
        """uproot closes what it has written to."""


def _columns(
    sample: pd.DataFrame, model: FitModel, channels: Sequence[Channel], names: Names
) -> tuple[dict[str, np.ndarray], list[Region]]:
    """A row for each bin of each channel. It passes its region's filter, with the values of an event there."""
    config, owner = model.config, np.repeat(np.arange(len(channels)), [len(c.starts) for c in channels])
    placed = dict(
        zip(config.regions, Placement(sample, config, model.processes.names).selected(), strict=True)
    )
    donors = np.concatenate([placed[channel.spectrum.region].rows[:1] for channel in channels])
    # Events that a sample's Regions or Filter keep out of one region may stand in another.
    numbered = any(own.regions or own.filter for own in config.blocks.samples) or len(donors) < len(channels)
    columns: dict[str, np.ndarray] = {}
    filters = []
    for index, channel in enumerate(channels):
        text = channel.spectrum.region.filter
        if numbered or (text and not _uproot_reads(text, sample)):
            text, columns["fit_region"] = f"fit_region == {index}", owner
        elif text:
            columns |= {name: column(sample, name)[donors[owner]] for name in sorted(Expression(text).names)}
        filters.append(text)

    cut_on, regions = set(columns), []
    for index, (channel, text) in enumerate(zip(channels, filters, strict=True)):
        variable, edges = channel.spectrum.region.variable, channel.edges
        if variable not in sample or variable in cut_on or not _uproot_reads(variable, sample):
            variable = "fit_variable"
        columns.setdefault(variable, np.zeros(len(owner)))[owner == index] = (edges[:-1] + edges[1:]) / 2
        regions.append(
            Region.of(
                name=names.regions[channel.name],
                filter=text,
                variable=variable,
                binning=tuple(edges.tolist()),
            )
        )
    return columns, regions


def _uproot_reads(text: str, table: pd.DataFrame) -> bool:
    """Whether uproot is sure to evaluate it as we do: comparisons of columns and numbers, joined by & | ~."""
    plain = (ast.Expression, ast.Name, ast.Load, ast.Constant, ast.Compare, ast.cmpop, ast.BinOp, ast.UnaryOp)
    for node in ast.walk(ast.parse(text, mode="eval")):
        if not isinstance(node, (*plain, ast.BitAnd, ast.BitOr, ast.Invert)):
            return False
        if isinstance(node, ast.Compare) and len(node.ops) > 1:
            return False
    used = Expression(text).names
    return bool(used) and all(
        name.isascii()
        and name not in ("weight", "fit_region", "fit_variable")
        and table[name].dtype.kind in "biuf"
        for name in used
    )
