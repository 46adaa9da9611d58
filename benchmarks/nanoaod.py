"""The selection on files laid out as CMS's NanoAOD, against RDataFrame and coffea with its NanoAODSchema.

The layout is that of nano_dy.root in coffea's test data: 1499 branches, of which 1041 are bits and 379 are
lists, 4.7 jets an event, about ten bits of mantissa, and baskets sized for about 8000 events.
"""

import tempfile
from functools import cache, partial
from pathlib import Path

import awkward as ak
import numpy as np
import uproot

from benchmarks.selection import against_rdataframe, on_worker, require_same_cutflows, select, with_coffea
from benchmarks.selection_baselines import (
    EarlyCuts,
    rdataframe,
    read_directly,
    read_with_uproot,
    reference_pool,
)
from benchmarks.timing import Ratio, interleave, speed_up
from vhbb_decorr.cluster.session import connect
from vhbb_decorr.config.cluster_settings import ClusterSettings

EVENTS = 496_000
BRANCHES, BITS, CLUSTER = 1499, 1041, 8000
COMPRESSIONS = {"LZMA": (uproot.LZMA, 9), "ZSTD": (uproot.ZSTD, 5)}
_WIDTHS = {"Jet": 45, "Electron": 60, "Muon": 55, "Tau": 45, "Photon": 30, "FatJet": 50, "SubJet": 18}
_WIDTHS |= {"GenPart": 9, "GenJet": 6, "LHEPart": 8, "IsoTrack": 14, "SV": 13, "TrigObj": 11, "SoftJet": 15}


def _rounded(values: np.ndarray) -> np.ndarray:
    return (np.asarray(values, np.float32).view(np.uint32) & np.uint32(0xFFFFE000)).view(np.float32)


def _collection(kind: str, drawn: ak.Array, random: np.random.Generator) -> ak.Array:
    """The drawn objects, and soft or fake ones such as NanoAOD keeps. Nobody reads the other collections."""
    own = {name.split("_")[1]: drawn[name] for name in drawn.fields if name.startswith(f"{kind}_")}
    counts = random.poisson({"Jet": 1.9, "Electron": 0.5, "Muon": 0.5}.get(kind, 0), len(drawn))
    size = counts.sum()
    ranges = {"pt": (15, 20), "eta": (-2.5, 2.5), "phi": (-np.pi, np.pi), "mass": (0, 8 * (kind == "Jet"))}
    soft = {name: random.uniform(*span, size).astype(np.float32) for name, span in ranges.items()}
    soft |= {"hadronFlavour": np.zeros(size, np.uint8)} if kind == "Jet" else {}
    fields = {name: ak.unflatten(values, counts) for name, values in soft.items()}
    fields |= {name: ak.concatenate([values, fields[name]], axis=1) for name, values in own.items()}
    counts = ak.to_numpy(ak.num(fields["pt"]))
    is_real = ak.to_numpy(ak.flatten(ak.local_index(fields["pt"]) < ak.num(own.get("pt", fields["pt"]))))
    flat = {name: ak.to_numpy(ak.flatten(values)) for name, values in fields.items()}
    flat = {name: _rounded(values) if values.dtype.kind == "f" else values for name, values in flat.items()}
    flat |= {
        "Jet": {"jetId": random.choice(np.int32([0, 2, 6]), len(is_real), p=[0.02, 0.08, 0.9])},
        "Electron": {"cutBased": (is_real * random.integers(1, 5, len(is_real))).astype(np.int32)},
        "Muon": {"looseId": is_real, "pfRelIso04_all": _rounded(random.exponential(0.08, len(is_real)))},
    }.get(kind, {})
    if kind in ("Electron", "Muon", "Tau"):
        flat["charge"] = np.ones(len(is_real), np.int32)
    elif kind in ("Photon", "TrigObj", "IsoTrack"):
        del flat["mass"]
    unread = np.zeros(len(is_real), np.float32)
    flat |= {f"other{index}": unread for index in range(_WIDTHS[kind] - len(flat))}
    return ak.unflatten(ak.zip(flat), counts)


def write_nanoaod(path: str, events: int, compression: str) -> None:
    """One cluster of events again and again, under new numbers, so that it is compressed only once."""
    pool, random = reference_pool(), np.random.default_rng(0)
    drawn = pool[random.integers(len(pool), size=min(CLUSTER, events))]
    zeros = np.zeros(len(drawn), np.float32)
    met = drawn.MET_pt * random.uniform(0, 0.91, len(drawn)).astype(np.float32)
    columns = {"run": drawn.run, "genWeight": drawn.genWeight, "MET_pt": met, "MET_phi": drawn.MET_phi}
    columns |= {kind: _collection(kind, drawn, random) for kind in _WIDTHS}
    columns |= {f"{'HLT' if index % 3 else 'L1'}_Path{index}": zeros > 0 for index in range(BITS - 1)}
    left = BRANCHES - len(columns) - sum(_WIDTHS.values()) - 2
    columns |= {f"Group{index // 6}_value{index}": zeros for index in range(left)}

    kind, level = COMPRESSIONS[compression]
    packer = kind(level)
    pack = cache(packer.compress)
    packer.compress = lambda data: pack(bytes(data))
    with uproot.recreate(path, compression=packer) as file:
        for start in range(0, events, len(drawn)):
            numbers = start + np.arange(len(drawn), dtype=np.uint64)
            columns |= {"event": numbers, "luminosityBlock": (numbers // 1000).astype(np.uint32)}
            if not start:
                types = {name: ak.type(array).content for name, array in columns.items()}
                file.mktree("Events", types, initial_basket_capacity=events // len(drawn) + 10)
            file["Events"].extend(columns)
        file.mktree("Runs", {"genEventSumw": np.float64}).extend({"genEventSumw": np.array([float(events)])})


def measure(scale: float) -> list[Ratio]:
    events, ratios = max(round(EVENTS * scale), 1000), []
    with tempfile.TemporaryDirectory() as folder:
        paths = {name: f"{folder}/{name}.root" for name in COMPRESSIONS}
        with connect(ClusterSettings(workers=2)) as client:
            client.gather([client.submit(write_nanoaod, path, events, name) for name, path in paths.items()])
        with connect(ClusterSettings(workers=1)) as client, rdataframe(Path(folder)) as with_root:
            for name in sorted(paths, reverse=True):
                files = [paths[name]]
                contenders = {
                    "ours": partial(select, files, Path(folder), client),
                    "coffea": partial(with_coffea, files, EarlyCuts(), client),
                    "baskets": partial(on_worker, client, read_directly, files),
                    "uproot": partial(on_worker, client, read_with_uproot, files),
                } | ({"ROOT": partial(with_root, files)} if with_root else {})
                if not ratios:  # the files differ only in their compression
                    require_same_cutflows(contenders)
                took = interleave(contenders, 2 if scale >= 0.1 else 1)
                what = f"selection of {events:,} events in {BRANCHES} branches, {name}"
                ratios += [
                    speed_up(what, "coffea, dropping events early", took["ours"], took["coffea"], 3),
                    *against_rdataframe(took),
                    speed_up("reading its baskets directly", "uproot", took["baskets"], took["uproot"], 1.3),
                ]
    return ratios
