"""A command starts no more workers than its files need."""

import pytest

from vhbb_decorr.cluster import local


@pytest.mark.parametrize(
    ("names", "workers"),
    [("", 4), ("a", 1), ("aaa", 2), ("a" * 30, 4), ("a.", 4), ("az", 4)],
)
def test_small_files_get_few_workers(names, workers, tmp_path, monkeypatch):
    monkeypatch.setattr(local, "CPU_COUNT", 4)
    with (tmp_path / "a").open("wb") as stream:
        stream.truncate(2**24)
    assert local._workers_for(str(tmp_path / name) for name in names) == workers
