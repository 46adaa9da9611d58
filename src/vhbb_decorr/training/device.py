"""Starting TensorFlow, and choosing where it runs."""

import os
import warnings
from contextlib import suppress
from functools import cache
from typing import Any

from vhbb_decorr.cluster.gpu_slots import gpu_slot
from vhbb_decorr.foundation.errors import DeviceError


@cache
def start_tensorflow() -> Any:
    """Import TensorFlow, which takes seconds, and return it."""
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    # Its banner cannot be silenced otherwise, and XLA does not use it.
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")
    import tensorflow as tf

    # The matrices are too small to share among threads: whole networks go to the cores instead.
    if not tf.config.threading.get_intra_op_parallelism_threads():
        with suppress(RuntimeError):  # the caller has used TensorFlow already
            tf.config.threading.set_intra_op_parallelism_threads(1)
    # Several workers may share a GPU, and TensorFlow would give the first all of its memory.
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")
    return tf


@cache
def distributions() -> Any:
    """TensorFlow Probability's distributions. Only a randomised classifier needs them."""
    start_tensorflow()
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # it imports distutils
        import tensorflow_probability as tfp

        return tfp.distributions


def choose_device(wanted: str) -> str:
    """The logical device for "auto", "cpu" or "gpu"."""
    config = start_tensorflow().config
    present = config.list_physical_devices("GPU")
    # TensorFlow opens every GPU that it can see, whichever device is used. Once it has, that is final.
    with suppress(RuntimeError):
        if present and wanted == "cpu":
            config.set_visible_devices([], "GPU")
        elif len(present) > 1 and (slot := gpu_slot()) is not None:
            config.set_visible_devices([present[slot % len(present)]], "GPU")
    gpus = [] if wanted == "cpu" else config.list_logical_devices("GPU")
    if wanted == "gpu" and present and not gpus:
        raise DeviceError(
            "A GPU was asked for, but this process has hidden its GPUs, as training with the device 'cpu' "
            "does. Start a new Python session."
        )
    if wanted == "gpu" and not gpus:
        raise DeviceError(
            "A GPU was asked for, but TensorFlow finds none. Check the driver with nvidia-smi and install "
            "the CUDA libraries with `pip install 'vhbb-decorr[gpu]'`, or use --device cpu."
        )
    return (gpus or config.list_logical_devices("CPU"))[0].name


def usable_threads(wanted: int | None) -> int:
    """How many networks to train at once. Dask and batch systems state their share in OMP_NUM_THREADS."""
    share = os.environ.get("OMP_NUM_THREADS", "")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return wanted or (int(share) if share.isdecimal() else 0) or cores
