import json

import numpy as np
import pytest

from vhbb_decorr import ConfigError, StorageError
from vhbb_decorr.foundation.documents import read_document, read_stored, write_json

TEXTS = {"a.json": '{\n"é": 1e5,\n"d": "2018-04-26"}', "a.yml": "é: 1e5\nd: 2018-04-26\n"}


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_however_it_was_saved(tmp_path, name, newline, encoding):
    (tmp_path / name).write_bytes(TEXTS[name].replace("\n", newline).encode(encoding))
    assert read_document(tmp_path / name) == {"é": 100000.0, "d": "2018-04-26"}


LAUGHS = "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(40))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.json", b'{"x": {"k": 1, "k": 2}}', "duplicate key 'k'"),
        ("a.yml", b"k: 1\nk: 2\n", 'line 2: duplicate key "k"'),
        ("a.json", b'{"k": 1,\n oops}', "line 2"),
        ("a.yml", b"k: 1\nn: caf\xe9\n", "line 2.*UTF-8"),
        ("a.yml", b"k: !!python/object/apply:os.getcwd []", "not valid YAML"),
        ("a.yml", b"k: 1\n---\nk: 2\n", "2 YAML documents"),
        ("a.yml", LAUGHS.encode(), "aliases"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refusal_names_the_file(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ConfigError, match=f"{name}.*{message}"):
        read_document(tmp_path / name)


def test_written_json_is_strict(tmp_path):
    write_json(tmp_path / "a.json", {"x": np.array([1.0, np.nan]), "n": np.int64(2)})
    assert json.loads((tmp_path / "a.json").read_text()) == {"x": [1.0, None], "n": 2}


def test_a_newer_format_is_refused(tmp_path):
    write_json(tmp_path / "a.json", {"format_version": 2})
    with pytest.raises(StorageError, match="Upgrade"):
        read_stored(tmp_path / "a.json", 1)
