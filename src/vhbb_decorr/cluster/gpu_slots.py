"""Which of a node's GPUs a worker takes. Workers settle it by lock files, so a late one finds its place too."""

import getpass
import os
import sys
import tempfile
from contextlib import suppress
from functools import cache
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from vhbb_decorr.foundation.digests import digest

_held: list[FileLock] = []  # until the process ends


def gpu_slot() -> int | None:
    """This worker's number among those that see the same GPUs; None outside a dask worker."""
    if "distributed" in sys.modules:
        with suppress(ValueError):
            sys.modules["distributed"].get_worker()
            return _claim()
    return None


@cache
def _claim() -> int:
    # A batch system that hands out GPUs numbers them from 0 in every job.
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    job = visible and (os.environ.get("SLURM_JOB_ID") or os.environ.get("_CONDOR_SLOT"))
    with suppress(OSError, KeyError):
        name = f"vhbb-decorr-gpu-{digest(getpass.getuser(), visible, job)}"
        for slot in count():
            lock = FileLock(Path(tempfile.gettempdir(), f"{name}-{slot}.lock"), thread_local=False)
            with suppress(Timeout):
                lock.acquire(blocking=False)
                _held.append(lock)
                return slot
    return os.getpid()  # without a place for locks, chance spreads the workers
