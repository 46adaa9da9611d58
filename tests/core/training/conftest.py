import numpy as np
import pytest

from vhbb_decorr import TrainingData


@pytest.fixture(scope="session")
def toy():
    """`toy(count, ...)` gives columns: signal peaks in the mass m, and lies one unit higher in x."""

    def make(count=20_000, seed=0):
        rng = np.random.default_rng(seed)
        label = rng.random(count) < 0.4
        return {
            "m": np.where(label, rng.normal(0, 0.3, count), rng.normal(size=count)),
            "x": rng.normal(label * 1.0),
            "label": label,
            "weight": rng.uniform(0.5, 1.5, count),
        }

    return make


@pytest.fixture(scope="session")
def prepare():
    """All tests take the same two inputs, so that they share their compiled loops."""

    def make(columns, protect=("m",), **more):
        return TrainingData.from_columns(
            columns,
            inputs=["m", "x"],
            protect=protect,
            labels=columns["label"],
            weights=columns["weight"],
            **more,
        )

    return make
