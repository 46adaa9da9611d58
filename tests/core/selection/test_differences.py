import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vhbb_decorr.selection.store import differences

VALUES = st.one_of(st.floats(), st.sampled_from([0.0, -0.0, 0.7, -999.0, 2.0**40 + 1]))
TABLES = st.lists(st.tuples(st.integers(0, 5), VALUES, VALUES, st.integers(-(2**62), 2**62)), max_size=8)


def columns(rows):
    event, weight, mass, count = (np.array([row[i] for row in rows], kind) for i, kind in enumerate("iddl"))
    ids = {"run": np.ones(len(rows), int), "luminosityBlock": np.ones(len(rows), int), "event": event}
    with np.errstate(over="ignore"):
        others = {
            "single": mass.astype(np.float32),
            "count": count,
            "flag": count > 0,
            "small": count.astype("i1"),
        }
    return ids | {"weight": weight, "mass": mass} | others


@given(TABLES, TABLES, st.integers(0, 8))
def test_differences_give_the_variation_back(nominal, varied, shared):
    nominal, varied = columns(nominal), columns(nominal[:shared] + varied)
    stored = pa.table(differences.encode(varied | {"weight_x_up": varied["weight"]}, nominal))
    found = differences.decode(stored, pa.table(nominal)).to_pandas()
    pd.testing.assert_frame_equal(
        found.drop(columns="mass"), pd.DataFrame(varied).drop(columns="mass"), check_exact=True
    )
    usual = ~(np.abs(varied["mass"]) > 1e308) & ~(np.abs(varied["mass"]) < 1e-300)
    np.testing.assert_allclose(found["mass"][usual], varied["mass"][usual], rtol=2.0**-22)
    round_ = np.isin(varied["mass"], [0, 0.7, -999, 2.0**40 + 1])
    assert np.array_equal(found["mass"][round_], varied["mass"][round_])


def test_what_does_not_move_is_exact_and_takes_no_space():
    mass = np.random.default_rng(0).normal(100, 10, 1000)
    nominal = columns([(event, 0.1, value, 2) for event, value in enumerate(mass)])
    varied = {name: values[::-1][:900] for name, values in nominal.items()}
    stored = differences.encode(varied, nominal)
    assert not any(values.any() for name, values in stored.items() if name.startswith(differences.CODED))
    assert np.array_equal(differences.decode(pa.table(stored), pa.table(nominal))["mass"], varied["mass"])
    moved = differences.encode(varied | {"mass": 1.02 * varied["mass"]}, nominal)["^mass"]
    assert moved.all() and (moved % 2**29 == 0).mean() == pytest.approx(1, abs=0.01)
