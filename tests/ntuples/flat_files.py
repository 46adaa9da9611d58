"""Small flat ntuples."""

import awkward as ak
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import uproot


def rows(size=300, seed=0, signal=False, **changes):
    """Branches of a toy search. A change to None drops the branch."""
    rng = np.random.default_rng(seed)
    branches = {
        "evt": np.arange(size) + seed * 10**6,
        "w": rng.uniform(0.5, 1.5, size) * (20 if signal else 400) / size,
        "mass": (rng.normal(125, 8, size) if signal else rng.uniform(50, 200, size)).astype("f4"),
        "x": rng.normal(1.5 * signal, 1, size).astype("f4"),
        "y": rng.normal(-1.0 * signal, 1, size).astype("f4"),
    }
    return {name: values for name, values in (branches | changes).items() if values is not None}


def write(path, branches, kind="ttree", **trees):
    """`trees` are further trees of a ROOT file."""
    path.parent.mkdir(exist_ok=True, parents=True)
    if kind == "parquet":
        pq.write_table(pa.table(branches), path, row_group_size=70)
        return str(path)
    with uproot.recreate(path.open("w+b")) as file:
        for name, own in ({"nominal": branches} | trees).items():
            own = {key: ak.Array(values) for key, values in own.items()}
            if kind == "rntuple":
                file.mkrntuple(name, own)
            else:
                file.mktree(name, {key: values.type.content for key, values in own.items()}).extend(own)
    return str(path)


def fileset(folder, kind="ttree", **datasets):
    """A dataset for each keyword: its branches, or a list of them for several files."""
    return {
        name: {
            "files": [
                write(folder / f"{name}_{index}.{'parquet' if kind == 'parquet' else 'root'}", branches, kind)
                for index, branches in enumerate(own if isinstance(own, list) else [own], 1)
            ],
            "metadata": {"isMC": False} if name == "data" else {"process": name},
        }
        for name, own in datasets.items()
    }
