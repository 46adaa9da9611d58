"""What shortens a command's start, and must leave no trace."""

import gc
import sys
import threading
import weakref

import pytest

from vhbb_decorr.cluster import local
from vhbb_decorr.foundation.collector import spare_imports
from vhbb_decorr.foundation.spare_time import in_spare_time, offer_spare_time


class Cycle:
    def __init__(self):
        self.own = self


def test_only_what_lives_during_an_import_is_spared(monkeypatch):
    end, early = spare_imports(), Cycle()
    try:
        monkeypatch.setitem(sys.modules, "just_loaded", sys)
        gc.collect()
        late = Cycle()
        gc.collect()
        early, late = weakref.ref(early), weakref.ref(late)
        gc.collect()
        assert early() and not late()
    finally:
        end()
    gc.collect()
    assert not early()


def test_spare_time_is_used_once_and_only_inside_the_block():
    threads = []
    with in_spare_time(lambda: threads.append("never")):
        pass
    offer_spare_time()
    with in_spare_time(lambda: threads.append(threading.current_thread()) or 1 / 0):
        offer_spare_time()
        offer_spare_time()
    assert len(threads) == 1 and threads[0] is not threading.current_thread()


@pytest.mark.parametrize(
    ("names", "workers"),
    [("", 4), ("a", 1), ("aaa", 2), ("a" * 30, 4), ("a.", 4), ("az", 4)],
)
def test_small_files_get_few_workers(names, workers, tmp_path, monkeypatch):
    monkeypatch.setattr(local, "CPU_COUNT", 4)
    with (tmp_path / "a").open("wb") as stream:
        stream.truncate(2**24)
    assert local._workers_for(str(tmp_path / name) for name in names) == workers
