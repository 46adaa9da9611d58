"""The C++ header against ONNX Runtime on one core, for a default model."""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import onnxruntime

from benchmarks.timing import Ratio, interleave
from benchmarks.training import toy
from vhbb_decorr import TrainingSettings, event_keys, export_onnx, train
from vhbb_decorr.export.cpp_header import export_header

_LOOP = """#include "model.h"
extern "C" void score_all(const double* rows, long count, double* scores) {{
  for (long event = 0; event < count; ++event, rows += {width}) scores[event] = vhbb::score({arguments});
}}
"""
_SINGLY = 50  # events that ONNX Runtime gets one by one, as from an event loop


def measure(scale: float) -> list[Ratio]:
    count, data = max(round(20_000 * scale), 1000), toy(max(round(20_000 * scale), 4000))
    model = train(data, TrainingSettings(steps=100))
    events = {name: values[:count].astype(float) for name, values in data.columns.items()}
    events |= {"group": np.zeros(count)} | dict.fromkeys(
        ("run", "luminosityBlock", "event"), np.arange(count)
    )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        columns = export_header(model, folder / "model.h")
        export_onnx(model, folder / "model.onnx")
        arguments = ", ".join(f"rows[{index}]" for index in range(len(columns)))
        (folder / "loop.cpp").write_text(_LOOP.format(width=len(columns), arguments=arguments))
        flags = "-std=c++17", "-O2", "-shared", "-fPIC"
        subprocess.run(["c++", *flags, "loop.cpp", "-o", "loop.so"], cwd=folder, check=True)
        compiled = ctypes.CDLL(str(folder / "loop.so")).score_all
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        session = onnxruntime.InferenceSession(str(folder / "model.onnx"), options)

    rows, scores = np.column_stack([events[name] for name in columns]), np.empty(count)
    singles = [{name: values[row : row + 1] for name, values in events.items()} for row in range(_SINGLY)]
    contenders = {
        "header": lambda: compiled(rows.ctypes, ctypes.c_long(count), scores.ctypes),
        "in one batch": lambda: session.run(["score"], events),
        "event by event": lambda: [session.run(["score"], single) for single in singles],
    }
    interleave(contenders, 1)
    seconds = interleave(contenders, 3)
    each = {
        name: 1e6 * taken.cpu / (_SINGLY if name == "event by event" else count)
        for name, taken in seconds.items()
    }
    ours = each.pop("header")
    keys = event_keys(*(events[name] for name in columns[-3:]))
    difference = float(np.abs(scores - model.score(events, keys)).max())
    return [
        *(
            Ratio(
                "C++ header, CPU time",
                f"ONNX Runtime {name}",
                theirs / ours,
                1,
                detail=f"{ours:.3g} against {theirs:.3g} µs an event",
            )
            for name, theirs in each.items()
        ),
        Ratio("C++ header, largest difference", "Python's score", difference, 1e-5, False),
    ]
