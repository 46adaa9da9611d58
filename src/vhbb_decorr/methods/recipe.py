"""Finding methods by name, and composing them."""

import inspect
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vhbb_decorr.foundation.errors import AnalysisWarning, ConfigError, MethodError, VhbbError
from vhbb_decorr.foundation.loose_plugins import Attached, as_name, parts_of, short_name
from vhbb_decorr.foundation.registry import Registry
from vhbb_decorr.foundation.settings import suggest, validate
from vhbb_decorr.methods.protocol import Method, Sample, ScoredSample, Variable
from vhbb_decorr.model.transform import Transform

METHODS = Registry("vhbb_decorr.methods", "method")


@dataclass(frozen=True, eq=False)
class Recipe:
    """Any reweightings, at most one penalty, then any transforms, each kind in the order of `parts`."""

    parts: Mapping[str, Method]

    @property
    def name(self) -> str:
        return "+".join(self.parts)

    @property
    def method(self) -> str:
        """The name with its classes, which resolves where they are not installed too."""
        return Attached(self.name, {name: type(part) for name, part in self.parts.items()})

    @property
    def penalty(self) -> Method | None:
        return next(iter(self.giving("penalty").values()), None)

    @property
    def shapes_training(self) -> bool:
        """Whether a part acts on the training, which a finished score is past."""
        return bool(self.penalty or self.giving("reweight"))

    @property
    def calibrates(self) -> bool:
        """Whether the last transform can use a pair of folds."""
        return any(name in self.giving("calibrate") for name in list(self.giving("transform"))[-1:])

    @property
    def lam(self) -> float:
        return float(self.penalty.lam) if self.penalty else 0.0

    @property
    def lam_grid(self) -> tuple[float, ...]:
        return tuple(map(float, self.penalty.lam_grid)) if self.penalty else (0.0,)

    def giving(self, hook: str) -> dict[str, Method]:
        """The parts that override `hook`."""
        inherited = getattr(Method, hook)
        return {name: part for name, part in self.parts.items() if getattr(type(part), hook) is not inherited}

    def min_flatness(self, lam: float) -> float | None:
        """The most that the parts at work promise."""
        working = (
            self.giving("reweight") | self.giving("transform") | (self.giving("penalty") if lam > 0 else {})
        )
        return max((part.min_flatness for part in working.values() if part.min_flatness), default=None)

    def require(self, variables: Sequence[Variable]) -> None:
        """Raise unless every part can protect these variables."""
        for name, part in (
            self.giving("reweight") | self.giving("penalty") | self.giving("transform")
        ).items():
            with blame(name):
                reason = part.refuses(variables) if variables else "it needs a protected variable"
            if reason:
                names = ", ".join(variable.name for variable in variables) or "nothing"
                raise MethodError(f"The method '{name}' cannot protect {names}: {reason}.")

    def reweight(self, sample: Sample) -> np.ndarray:
        """The training weights after every part that changes them, checked."""
        for name, part in self.giving("reweight").items():
            with blame(name):
                weight = np.asarray(part.reweight(replace(sample, weight=sample.weight.astype(float))), float)
                if weight.shape != sample.weight.shape or not np.isfinite(weight).all():
                    raise ValueError("reweight() must return one finite weight for each event")
                if not min(weight[sample.is_signal].sum(), weight[~sample.is_signal].sum()) > 0:
                    raise ValueError("reweight() must leave signal and background a positive total weight")
            sample = replace(sample, weight=weight)
        return sample.weight

    def fit_transform(self, name: str, sample: ScoredSample) -> Transform:
        """One part's fitted transform, checked."""
        with blame(name):
            transform = self.parts[name].transform(sample)
            if not isinstance(transform, Transform):
                raise TypeError(f"transform() must return a Transform, not {type(transform).__name__}")
            if not all(step.knots.keys() <= sample.protected.keys() for step in transform.steps):
                raise ValueError("a Transform may have knots for protected variables only")
        return transform


@contextmanager
def blame(name: str) -> Iterator[None]:
    """Turn whatever a plugin raises into an error that names it."""
    try:
        yield
    except (VhbbError, MemoryError):
        raise
    except Exception as error:
        cause = next(iter(str(error).strip().splitlines()), "")
        raise MethodError(
            f"The method '{name}' failed ({type(error).__name__}: {cause}). "
            "If it is yours, vhbb_decorr.check_method shows more."
        ) from error


def resolve(method: str | type[Method], options: Mapping[str, Any] | None = None) -> Recipe:
    """The recipe for a name such as "mind+quantile", or for a class, which goes by its lower-case name."""
    parts = parts_of(as_name(method)) if isinstance(method, str | type | list | tuple) else []
    if not parts:
        raise MethodError(f"The method {method!r:.60} is not a subclass of vhbb_decorr.Method.")
    classes = {short_name(part): _checked(short_name(part), METHODS.load(part)) for part in parts}
    if len(classes) < len(parts):
        raise MethodError(f"'{method}' names a method twice.")
    options = options or {}
    # A scan shares one config between methods, so options for the others are checked and left unused.
    for name in options.keys() - classes.keys():
        if name not in METHODS.names():
            raise ConfigError(
                f"training.options: there is no method '{name}'. {suggest(name, METHODS.names())}"
            )
        _build(name, _checked(name, METHODS.load(name)), options)
    recipe = Recipe({name: _build(name, cls, options) for name, cls in classes.items()})
    if len(penalties := recipe.giving("penalty")) > 1:
        raise MethodError(f"'{method}' has more than one penalty ({', '.join(penalties)}). Choose one.")
    return recipe


def list_methods() -> list[tuple[str, str, float | None]]:
    """Name, summary and default λ (None without a penalty) of each method. A broken one warns."""
    rows = []
    for name in METHODS.names():
        try:
            recipe = resolve(name)
        except VhbbError as error:
            warnings.warn(str(error), AnalysisWarning, stacklevel=2)
            continue
        summary = inspect.cleandoc(type(recipe.parts[name]).__doc__ or "").partition("\n")[0]
        rows.append((name, summary, recipe.lam if recipe.penalty else None))
    return rows


def _checked(name: str, cls: Any) -> type[Method]:
    if not (isinstance(cls, type) and issubclass(cls, Method)):
        raise MethodError(f"The method '{name}' is not a subclass of vhbb_decorr.Method.")
    with blame(name):
        if not all(0 <= lam < float("inf") for lam in (cls.lam, *cls.lam_grid)) or not cls.lam_grid:
            raise ValueError("lam and lam_grid must hold finite numbers that are not negative")
    return cls


def _build(name: str, cls: type[Method], options: Mapping[str, Any]) -> Method:
    with blame(name):
        return cls(validate(cls.Options, options.get(name, {}), f"training.options.{name}"))
