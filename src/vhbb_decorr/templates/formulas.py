"""A fit config's expressions, evaluated on an event table."""

import ast
from collections.abc import Mapping

import numpy as np
import pandas as pd

from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_schema import Region, applies
from vhbb_decorr.foundation.errors import ConfigError, InputError
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.foundation.expressions import Expression
from vhbb_decorr.foundation.settings import suggest
from vhbb_decorr.statistics.placeholders import find_placeholders, is_missing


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
    """Which rows pass the region's filter, or their sample's, which replaces it as it does in cabinetry."""
    passed = _condition(region.filter or "True", table, f"region '{region.name}'", config)
    passed = by_sample_filters(table, config, passed)
    # An event without a score has the category -1, which a filter such as `category < 2` would let in.
    return passed & (column(table, "category") >= 0) if config.needs_score and "category" in table else passed


def set_apart(table: pd.DataFrame, config: FitConfig) -> np.ndarray:
    """Which rows lie in the regions of `config.apart`."""
    inside = [_condition(str(r.filter), table, f"region '{r.name}'", config) for r in config.apart]
    return np.any([np.zeros(len(table), bool), *inside], axis=0)


def by_sample_filters(table: pd.DataFrame, config: FitConfig, otherwise: np.ndarray) -> np.ndarray:
    """Which rows pass their sample's filter, and `otherwise` where it has none."""
    for sample in config.blocks.samples:
        if sample.filter:
            passed = _condition(sample.filter, table, f"sample '{sample.name}'", config)
            otherwise = np.where(is_process(table, DATA if sample.data else sample.name), passed, otherwise)
    return otherwise


def _condition(text: str, table: pd.DataFrame, owner: str, config: FitConfig) -> np.ndarray:
    passed = evaluate(text, table, config.source)
    if passed.dtype != bool:
        raise ConfigError(
            f"{config.source}: the Filter of {owner} is a number, not a condition. "
            "Join comparisons with & and |."
        )
    return passed


def fit_variable(table: pd.DataFrame, region: Region, config: FitConfig, rows: np.ndarray) -> np.ndarray:
    """The region's variable in the chosen rows, which are among those that have a bin."""
    values = evaluate(region.variable, table, config.source)[rows].astype(np.float64)
    return _finite(values, f"the Variable of region '{region.name}'", config)


def undefined(table: pd.DataFrame, region: Region, config: FitConfig) -> np.ndarray:
    """In which rows the region's variable is not finite, or is made from a placeholder such as -999.

    A placeholder that has a bin of the region's own is taken to be meant.
    """
    values = evaluate(region.variable, table, config.source).astype(np.float64, copy=False)
    missing = ~np.isfinite(values)
    for name in Expression(region.variable).names:
        if (read := column(table, name)).dtype.kind in "fi":
            marked = is_missing(read, (*config.placeholders.get(name, ()), *find_placeholders(read)))
            marked &= ~np.isnan(read)
            if name == region.variable:
                marked &= (values < region.binning[0]) | (values >= region.binning[-1])
            elif _is_guarded(region.variable, name):
                continue
            missing |= marked
    return missing


def _is_guarded(text: str, name: str) -> bool:
    """Whether the expression tests the column, as `where(m > 0, m, 0)` does, and so deals with it."""
    tests = (node for node in ast.walk(ast.parse(text, mode="eval")) if isinstance(node, ast.Compare))
    return any(isinstance(node, ast.Name) and node.id == name for test in tests for node in ast.walk(test))


def has_bin(
    table: pd.DataFrame, region: Region, config: FitConfig, missing: np.ndarray | None = None
) -> np.ndarray:
    """Which rows the region's binning takes: all but the `undefined`, less overflow that is dropped."""
    taken = ~(undefined(table, region, config) if missing is None else missing)
    if not config.folds:
        values = evaluate(region.variable, table, config.source)
        taken &= (values >= region.binning[0]) & (values < region.binning[-1])
    return taken


def sample_weights(
    table: pd.DataFrame, config: FitConfig, weight_column: str = "weight", override: str | None = None
) -> np.ndarray:
    """Each row's weight by its sample's Weight, in which `weight` stands for `weight_column`.

    `override` replaces every simulated sample's Weight, as that of a cabinetry systematic does.
    """
    base = column(table, weight_column).astype(np.float64)
    if override is not None:
        varied = np.where(is_process(table, DATA), base, evaluate(override, table, config.source))
        return _finite(varied, f"'{override}'", config)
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


def hidden(table: pd.DataFrame, config: FitConfig, blind: tuple[float, float]) -> np.ndarray:
    """Which rows are collision data that are not known to lie outside the window."""
    is_data = is_process(table, DATA)
    if config.mass is None or config.mass not in table:
        return is_data
    mass = column(table, config.mass)
    return is_data & ~((mass < blind[0]) | (mass >= blind[1]))


def _finite(values: np.ndarray, what: str, config: FitConfig) -> np.ndarray:
    if bad := np.count_nonzero(~np.isfinite(values)):
        raise InputError(f"{config.source}: {what} is not finite in {bad} events. Guard it with where().")
    return values
