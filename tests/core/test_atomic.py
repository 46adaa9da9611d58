import errno

import pytest

from vhbb_decorr import StorageError
from vhbb_decorr.foundation.atomic import atomic_directory, atomic_file, recover


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(StorageError, match="No space left"), atomic_file(tmp_path / "a") as scratch:
        scratch.write_text("ne")
        raise OSError(errno.ENOSPC, "No space left on device")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_folder_is_replaced_whole(tmp_path):
    for name in ("old", "new"):
        with atomic_directory(tmp_path / "d") as scratch:
            (scratch / name).touch()
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["d", "new"]


def test_recovery_after_a_kill_between_the_two_renames(tmp_path):
    (tmp_path / ".replaced-d").mkdir()
    (tmp_path / ".replaced-d" / "old").touch()
    (tmp_path / ".unfinished-1").mkdir()
    (tmp_path / ".unfinished-2.json").touch()
    recover(tmp_path)
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["d", "old"]
