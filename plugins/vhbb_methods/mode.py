"""Moment decomposition, from Kitouni, Nachman, Weisser and Williams, arXiv:2010.09745."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from vhbb_decorr import Batch, Method, Settings, Variable

_THRESHOLDS = 16
_MAX_CELLS = 64


class Mode(Method):
    """Allow the efficiency only a polynomial dependence of a chosen order (arXiv:2010.09745).

    The penalty is ⟨∫ (F_m(s) − F̃_m(s))² ds⟩ over bins m of equal yield. F_m is the score's cumulative
    distribution in a bin, smoothed to give it a gradient, and F̃_m its least-squares polynomial in m.
    """

    lam = 10.0
    lam_grid = (0.0, 3.0, 6.0, 10.0, 20.0, 40.0)

    class Options(Settings):
        order: int = Field(0, ge=0, le=4, description="0 is flat, 1 allows a slope, 2 a parabola, and so on.")
        bins: int = Field(
            16, ge=2, le=_MAX_CELLS, description="Bins of equal yield, shared among the continuous variables."
        )

        @model_validator(mode="after")
        def _check(self) -> Self:
            if self.bins <= self.order + 1:
                raise ValueError(f"order {self.order} fits {self.bins} bins exactly; use more bins")
            return self

    @property
    def min_flatness(self) -> float | None:  # type: ignore[override]
        return None if self.options.order else 5.0

    def schedule(self, name: str, group: Any) -> Mapping[str, float]:
        return {"batch_size": 2000}  # every bin needs its own events

    def _bins(self, variables: Sequence[Variable]) -> list[int]:
        continuous = sum(not variable.levels for variable in variables)
        each = max(round(self.options.bins ** (1 / max(continuous, 1))), 3 if continuous > 1 else 2)
        return [len(variable.levels) or each for variable in variables]

    def refuses(self, variables: Sequence[Variable]) -> str | None:
        if self.options.order and (len(variables) > 1 or variables[0].levels):
            return "a polynomial of order above 0 is defined in one continuous variable; use order 0"
        if (cells := np.prod(self._bins(variables))) > _MAX_CELLS:
            return f"they make {cells} cells, and a batch fills at most {_MAX_CELLS}; use 'mind'"
        return None

    def penalty(self, batch: Batch, adversary: Sequence[Any]) -> Any:
        import tensorflow as tf

        counts = self._bins(batch.variables)
        cell = 0
        for index, (variable, count) in enumerate(zip(batch.variables, counts, strict=True)):
            place = batch.protected[index] if variable.levels else batch.rank[index] * count
            cell = cell * count + tf.minimum(tf.cast(place, tf.int32), count - 1)
        member = tf.one_hot(cell, int(np.prod(counts))) * batch.weight[:, None]
        content = tf.reduce_sum(member, axis=0)
        share = tf.maximum(content, 0.0) / batch.score.shape[0]
        average = member / tf.maximum(content, 1.0)

        spacing = 6 / _THRESHOLDS
        thresholds = -2 + spacing * np.arange(_THRESHOLDS, dtype=np.float32)[:, None]
        residual = tf.sigmoid((thresholds - batch.standard_score()) * (3 / spacing)) @ average

        # Gram–Schmidt gives the polynomials that are orthogonal over the bins, as Legendre's are on a line.
        position = (batch.protected[:1] @ average)[0]
        basis: list[Any] = []
        for _ in range(self.options.order + 1):
            term = basis[-1] * position if basis else tf.ones_like(share)
            for earlier in basis:
                term -= tf.reduce_sum(share * term * earlier) * earlier
            basis.append(term * tf.math.rsqrt(tf.reduce_sum(share * term * term) + 1e-9))
            residual -= tf.reduce_sum(share * residual * basis[-1], axis=1, keepdims=True) * basis[-1]
        return spacing * tf.reduce_sum(share * residual * residual)
