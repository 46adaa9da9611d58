import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def toy():
    """`toy(rows, seed)` is sorted by label. Signal peaks in `mass`, and `shape` depends on the mass."""

    def make(rows=6000, seed=0):
        rng = np.random.default_rng(seed)
        label = (np.arange(rows) >= rows // 2).astype(int)
        mass = np.where(label, rng.normal(125, 12, rows), 40 + rng.exponential(80, rows))
        shape = rng.normal(label + mass / 100)
        bdt = 1 / (1 + np.exp(((mass - 125) / 30) ** 2 - shape))
        columns = {"mass": mass, "shape": shape, "jets": rng.poisson(2 + label), "bdt": bdt, "label": label}
        return pd.DataFrame(columns)

    return make
