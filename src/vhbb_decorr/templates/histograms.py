"""Histograms of a fit config's regions, additive over chunks of events."""

import hist
import numpy as np
import pandas as pd

from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_schema import Region
from vhbb_decorr.foundation.events import DATA, EventTable, is_varied_weight
from vhbb_decorr.statistics.bins import bin_index
from vhbb_decorr.templates.collisions import hidden
from vhbb_decorr.templates.formulas import (
    excluded,
    fit_variable,
    has_bin,
    members,
    sample_weights,
)


def fill_templates(
    events: EventTable, config: FitConfig, blind: tuple[float, float] | None
) -> dict[str, hist.Hist]:
    """A weighted histogram for each region, with the axes `process`, `variation` and `observable`.

    The variations are `nominal` and, for simulation, each systematic's `NAME_up` and `NAME_down`.
    Collision data inside the `blind` window are left out, except in control regions.
    """
    varied = list(filter(is_varied_weight, events.nominal.columns))
    sources = [(events.nominal, {"nominal": "weight", **{name[len("weight_") :]: name for name in varied}})]
    sources += [(table, {name: "weight"}) for name, table in events.variations.items()]
    # Named in advance, so that a process has its (empty) histogram in a region that it does not reach.
    names = sorted({str(name) for table, _ in sources for name in table["process"].unique()})
    labels = [label for _, weight_columns in sources for label in weight_columns]
    histograms = {region.name: _empty(region, names, labels) for region in config.regions}

    for table, weight_columns in sources:
        weights = {label: sample_weights(table, config, name) for label, name in weight_columns.items()}
        codes, processes = pd.factorize(table["process"])
        for region in config.regions:
            rows = members(table, region, config) & ~excluded(table, region, config)
            rows &= has_bin(table, region, config)
            if blind is not None and region.name not in config.control:
                rows &= ~hidden(table, config, blind)
            index = bin_index(fit_variable(table, region, config, rows), region.binning)
            lower_edges = np.asarray(region.binning)[index]
            for code, process in enumerate(processes):
                own = codes[rows] == code
                for label, weight in weights.items():
                    if process != DATA or label == "nominal":
                        histograms[region.name].fill(
                            str(process), label, lower_edges[own], weight=weight[rows][own]
                        )
    return histograms


def _empty(region: Region, processes: list[str], variations: list[str]) -> hist.Hist:
    return hist.Hist(
        hist.axis.StrCategory(processes, growth=True, name="process"),
        hist.axis.StrCategory(variations, growth=True, name="variation"),
        hist.axis.Variable(region.binning, flow=False, name="observable", label=region.variable),
        storage=hist.storage.Weight(),
    )
