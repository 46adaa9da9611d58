"""A fit config's expressions, evaluated on an event table."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_schema import Region, applies
from vhbb_decorr.foundation.errors import ConfigError, InputError
from vhbb_decorr.foundation.expressions import Expression
from vhbb_decorr.foundation.settings import suggest


def column(table: pd.DataFrame, name: str) -> np.ndarray:
    """A column, with floats widened so that a cut means the same to us and to cabinetry."""
    if name not in table:
        raise ConfigError(f"The event table has no column '{name}'. {suggest(name, table.columns)}")
    values = table[name].to_numpy()
    return values.astype(np.float64, copy=False) if values.dtype.kind == "f" else values


def evaluate(
    text: str, table: pd.DataFrame, source: str, replaced: Mapping[str, np.ndarray] | None = None
) -> np.ndarray:
    """An expression's value in each row. `source` names the config for an error."""
    expression = Expression(text)
    try:
        columns = {name: column(table, name) for name in sorted(expression.names)}
        values = expression.evaluate({**columns, **(replaced or {})})
    except ConfigError as error:
        raise ConfigError(f"{source}: {error}") from None
    if values.dtype.kind not in "biuf":
        raise ConfigError(f"{source}: '{text}' gives text, where a number or a condition is needed.")
    return np.broadcast_to(values, len(table))


def members(table: pd.DataFrame, region: Region, config: FitConfig) -> np.ndarray:
    """Which rows pass the region's filter."""
    passed = evaluate(region.filter or "True", table, config.source)
    if passed.dtype != bool:
        raise ConfigError(
            f"{config.source}: the Filter of region '{region.name}' is a number, not a condition. "
            "Join comparisons with & and |."
        )
    return passed


def fit_variable(table: pd.DataFrame, region: Region, config: FitConfig, rows: np.ndarray) -> np.ndarray:
    """The region's variable in the chosen rows."""
    values = evaluate(region.variable, table, config.source)[rows].astype(np.float64)
    return _finite(values, f"the Variable of region '{region.name}'", config)


def sample_weights(
    table: pd.DataFrame, config: FitConfig, weight_column: str = "weight", override: str | None = None
) -> np.ndarray:
    """Each row's weight by its sample's Weight, in which `weight` stands for `weight_column`.

    `override` replaces every sample's Weight, as that of a cabinetry systematic does.
    """
    base = column(table, weight_column).astype(np.float64)
    if override is not None:
        return _finite(evaluate(override, table, config.source).astype(np.float64), f"'{override}'", config)
    weights = base.copy()
    for sample in config.blocks.samples:
        if sample.weight not in (None, "weight"):
            rows = is_process(table, sample.name)
            weights[rows] = evaluate(sample.weight, table, config.source, {"weight": base})[rows]
    return _finite(weights, "the weight", config)


def excluded(table: pd.DataFrame, region: Region, config: FitConfig) -> np.ndarray:
    """Which rows belong to a sample whose Regions leave this one out."""
    names = [sample.name for sample in config.blocks.samples if not applies(sample.regions, region.name)]
    return table["process"].isin(names).to_numpy() if names else np.zeros(len(table), bool)


def is_process(table: pd.DataFrame, name: str) -> np.ndarray:
    """Which rows belong to a process."""
    return (table["process"] == name).to_numpy(dtype=bool)


def _finite(values: np.ndarray, what: str, config: FitConfig) -> np.ndarray:
    if bad := np.count_nonzero(~np.isfinite(values)):
        raise InputError(f"{config.source}: {what} is not finite in {bad} events. Guard it with where().")
    return values
