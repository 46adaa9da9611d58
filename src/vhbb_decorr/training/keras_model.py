"""Training somebody's Keras network with a penalty, through the usual `compile` and `fit`."""

import warnings
from collections.abc import Mapping
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from vhbb_decorr.foundation.errors import AnalysisWarning, InputError
from vhbb_decorr.methods.protocol import Method
from vhbb_decorr.model.columns import numbers
from vhbb_decorr.training.keras_penalty import DecorrelationPenalty

_BATCH_SIZE = 1000
_FEWEST_IN_A_BATCH = 100


@keras.saving.register_keras_serializable("vhbb_decorr")
class DecorrelatedModel(keras.Model):
    """Your Keras network, trained with your loss plus a method's penalty.

    In `validation_data`, `evaluate` and a dataset, the place of x is taken by `{"inputs": x, "protected": mass}`.

    Args:
        network: It is trained in place and stays a plain Keras model, which you use without this package.
        method: A method that has a penalty alone, by name or as a class.
        lam: The multiplier; None is the method's default.
        **penalty: Further arguments of `DecorrelationPenalty`.
    """

    def __init__(
        self,
        network: keras.Model,
        method: str | type[Method] = "mind",
        lam: float | None = None,
        **penalty: Any,
    ) -> None:
        super().__init__()
        self.network = network
        self.penalty = DecorrelationPenalty(method, lam, **penalty)
        self._tracker_of_penalty = keras.metrics.Mean(name="penalty")

    def get_config(self) -> dict[str, Any]:
        return self.penalty.get_config() | {"network": keras.saving.serialize_keras_object(self.network)}

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> "DecorrelatedModel":
        return cls(**config | {"network": keras.saving.deserialize_keras_object(config["network"])})

    def build(self, input_shape: Any) -> None:
        if _has_protected(input_shape) and not self.penalty.built:
            self.penalty.build(None, input_shape["protected"])

    def call(self, inputs: Any, training: bool | None = None) -> Any:
        return self.network(inputs["inputs"] if _has_protected(inputs) else inputs, training=training)

    def compute_loss(
        self,
        x: Any = None,
        y: Any = None,
        y_pred: Any = None,
        sample_weight: Any = None,
        training: bool = True,
    ) -> Any:
        if not _has_protected(x):
            raise InputError(
                "The penalty needs the protected variables. Call fit(x, y, protected=mass); in validation_data, "
                "evaluate and a dataset, give {'inputs': x, 'protected': mass} in place of x."
            )
        penalty = self.penalty(y_pred, x["protected"], y, sample_weight, training=training)
        self._tracker_of_penalty.update_state(penalty)
        # Keras scales a loss with the weights. The penalty must follow, or λ would depend on their unit.
        if sample_weight is not None and getattr(self.loss, "reduction", "") != "mean_with_sample_weight":
            penalty *= tf.reduce_mean(tf.cast(sample_weight, tf.float32))
        return super().compute_loss(x, y, y_pred, sample_weight, training) + penalty

    def fit(
        self,
        x: Any = None,
        y: Any = None,
        batch_size: int | None = None,
        *more: Any,
        protected: Any = None,
        **fit: Any,
    ) -> Any:
        """Train, as in Keras.

        Args:
            x: The network's inputs, or a dataset.
            y: 1 for signal and 0 for background.
            batch_size: 1000 by default.
            *more: Keras's further arguments.
            protected: The protected variables, with a row for each event.
            **fit: Keras's further keywords.
        """
        if y is not None:
            batch_size = batch_size or _BATCH_SIZE
            _check_batches(np.asarray(y), fit.get("sample_weight"), batch_size)
        if protected is not None:
            if y is None:
                raise InputError(
                    "A dataset must yield {'inputs': x, 'protected': mass} in place of x itself."
                )
            x = {"inputs": x, "protected": self._checked(protected, len(y))}
        return super().fit(x, y, batch_size, *more, **fit)

    def _checked(self, protected: Any, length: int) -> np.ndarray:
        if not hasattr(protected, "columns") and not isinstance(protected, Mapping):
            rows = np.atleast_2d(np.asanyarray(protected).T)
            protected = {f"protected[:, {index}]": row for index, row in enumerate(rows)}
        values = np.column_stack([numbers(protected, name, length) for name in protected]).astype(np.float32)
        for index, levels in self.penalty.get_config()["discrete"].items():
            if int(index) < values.shape[1] and not np.isin(values[:, int(index)], np.float32(levels)).all():
                raise InputError(f"Column {index} of `protected` has values that `discrete` does not list.")
        return values


def _has_protected(x: Any) -> bool:
    return isinstance(x, Mapping) and x.keys() == {"inputs", "protected"}


def _check_batches(labels: np.ndarray, weights: Any, batch_size: int) -> None:
    signal = labels.reshape(len(labels), -1)[:, -1]
    if not ((signal >= 0) & (signal <= 1)).all():
        raise InputError("Labels must be 1 for signal and 0 for background.")
    background = (np.ones(len(labels)) if weights is None else np.ravel(weights).astype(float))[signal <= 0.5]
    effective = background.sum() ** 2 / (background @ background or 1) * min(batch_size / len(labels), 1)
    if effective < _FEWEST_IN_A_BATCH:
        warnings.warn(
            f"A batch holds about {effective:.0f} effective background events. With fewer than "
            f"{_FEWEST_IN_A_BATCH} the penalty measures mostly noise. Raise batch_size.",
            AnalysisWarning,
            stacklevel=3,
        )
