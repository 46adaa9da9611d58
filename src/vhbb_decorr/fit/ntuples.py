"""The ROOT inputs from which the stock `cabinetry templates` rebuilds the very templates that we fit."""

import ast
import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import uproot

from vhbb_decorr.config.fit_schema import Region, applies
from vhbb_decorr.fit.channels import Channel
from vhbb_decorr.fit.fit_model import FitModel
from vhbb_decorr.fit.names import DATA_SAMPLE, Names
from vhbb_decorr.foundation.expressions import Expression
from vhbb_decorr.templates.formulas import column, fit_variable, sample_weights

_Rows = tuple[np.ndarray, np.ndarray]  # positions among the fitted events, and weights


def write_ntuples(
    table: pd.DataFrame, model: FitModel, channels: Sequence[Channel], names: Names, folder: Path
) -> list[Region]:
    """Write a file for each sample, and return the regions as they must read for those files.

    A `nominal` tree has the simulated events, and one more row for each negative bin, which cancels it.
    Variations and data need no MC-statistical error, so their trees have one row for each bin.
    """
    rows = np.concatenate([channel.spectrum.events.rows for channel in channels])
    process = np.concatenate([channel.spectrum.events.process for channel in channels])
    weight = sample_weights(table, model.config)[rows]
    columns, regions = _columns(table, model, channels, names, rows)

    # A row for a bin is a copy of an event in it, so that it passes the region's filter.
    offsets = np.cumsum([0, *(len(channel.starts) for channel in channels)])
    bins = [
        offset + np.searchsorted(channel.starts, channel.spectrum.events.bin, side="right") - 1
        for offset, channel in zip(offsets, channels, strict=False)
    ]
    _, donors = np.unique(np.concatenate(bins), return_index=True)

    def write(sample: str, trees: dict[str, _Rows]) -> None:
        # uproot would read a colon or a URL into the folder's name.
        buffer = _Buffer()
        with uproot.recreate(buffer, compression=uproot.ZSTD(1)) as file:
            for name, (chosen, weights) in trees.items():
                branches = {key: values[chosen] for key, values in columns.items()} | {"weight": weights}
                file.mktree(name, {key: values.dtype for key, values in branches.items()}).extend(branches)
        (folder / f"{sample}.root").write_bytes(buffer.getvalue())

    folder.mkdir(parents=True, exist_ok=True)
    write(DATA_SAMPLE, {"nominal": (donors, np.concatenate([channel.observed for channel in channels]))})
    for index, name in enumerate(model.processes):
        if not any(channel.present[index] for channel in channels):
            continue
        own = np.flatnonzero(process == index)
        removed = np.concatenate([channel.removed[index] for channel in channels])
        trees = {
            "nominal": (np.append(own, donors[removed > 0]), np.append(weight[own], removed[removed > 0]))
        }
        for nuisance in model.nuisances:
            if nuisance.name in model.sources and applies(nuisance.samples, name):
                for side, direction in enumerate(("up", "down")):
                    pairs = [c.variations.get(nuisance.name, (c.nominal.values,) * 2) for c in channels]
                    content = np.concatenate([pair[side][index] for pair in pairs])
                    trees[f"{names.parameters[nuisance.name]}_{direction}"] = (donors, content)
        write(names.samples[name], trees)
    return regions


class _Buffer(io.BytesIO):
    def close(self) -> None:
        """uproot closes what it has written to."""


def _columns(
    table: pd.DataFrame, model: FitModel, channels: Sequence[Channel], names: Names, rows: np.ndarray
) -> tuple[dict[str, np.ndarray], list[Region]]:
    sizes = [len(channel.spectrum.events.rows) for channel in channels]
    owner = np.repeat(np.arange(len(channels)), sizes)
    columns: dict[str, np.ndarray] = {}
    filters = []
    # Events that a sample's Regions or Filter keep out of one region may stand in another.
    restricted = any(sample.regions or sample.filter for sample in model.config.blocks.samples)
    for index, channel in enumerate(channels):
        text = channel.spectrum.region.filter
        if restricted or (text and not _uproot_reads(text, table)):
            text, columns["fit_region"] = f"fit_region == {index}", owner
        elif text:
            columns |= {name: column(table, name)[rows] for name in sorted(Expression(text).names)}
        filters.append(text)

    cut_on, regions = set(columns), []
    for index, (channel, text) in enumerate(zip(channels, filters, strict=True)):
        region = channel.spectrum.region
        variable = region.variable
        if variable not in table or variable in cut_on or not _uproot_reads(variable, table):
            variable = "fit_variable"
        # cabinetry drops underflow and overflow, so what is folded is moved into the end bins.
        values = fit_variable(table, region, model.config, channel.spectrum.events.rows)
        inside = np.clip(values, region.binning[0], np.nextafter(region.binning[-1], -np.inf))
        columns.setdefault(variable, np.zeros(len(rows)))[owner == index] = inside
        binning = tuple(channel.edges.tolist())
        regions.append(
            Region.of(name=names.regions[region.name], filter=text, variable=variable, binning=binning)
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
