import json

import numpy as np
import pytest

from vhbb_decorr import ConfigError, StorageError
from vhbb_decorr.foundation.documents import MAX_CONFIG_BYTES, read_document, read_stored, write_json

TEXTS = {"a.json": '{\n"é": 1e5,\n"d": "2018-04-26"}', "a.yml": "é: 1e5\nd: 2018-04-26\n"}


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_however_it_was_saved(tmp_path, name, newline, encoding):
    (tmp_path / name).write_bytes(TEXTS[name].replace("\n", newline).encode(encoding))
    assert read_document(tmp_path / name) == {"é": 100000.0, "d": "2018-04-26"}


LAUGHS = "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(40))
MERGES = "a0: &a0 {x: 1}\n" + "".join(f"a{i + 1}: &a{i + 1} {{<<: [*a{i}, *a{i}]}}\n" for i in range(40))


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
        ("a.yml", MERGES.encode(), "merge keys"),
        ("a.yml", b"k: &k [*k]", r"\*k in line 1"),
        ("a.yml", b"k: " + b"[" * 200 + b"]" * 200, "nested too deeply"),
        ("a.json", b"[" * 200_000, "nested too deeply"),
        ("a.yml", b"k: 1\nk: 2\n#" + b" " * 200_000, 'line 2: duplicate key "k"'),
        ("a.yml", b"k: 1\n- 2\n#" + b" " * 200_000, "line 2: not valid YAML"),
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


@pytest.mark.parametrize("padding", [0, 200_000])
def test_a_long_document_means_what_a_short_one_does(tmp_path, padding):
    text = """
    base: &base {xsec: 1e-3, isMC: no, year: 2018-04-26, signal: true, n: 010, none: ~, word: '1', tag: !!str 2}
    other: {<<: *base, xsec: .5, files: [root://server//a.root, "b c"]}
    """
    (tmp_path / "a.yml").write_text(text + "#" * padding)
    base = {"xsec": 0.001, "isMC": "no", "year": "2018-04-26", "signal": True, "n": 10, "none": None}
    base |= {"word": "1", "tag": "2"}
    other = base | {"xsec": 0.5, "files": ["root://server//a.root", "b c"]}
    assert read_document(tmp_path / "a.yml") == {"base": base, "other": other}


def test_a_fileset_of_100_000_files_loads_and_a_config_of_that_size_does_not(tmp_path):
    files = [f"root://server//store/{'long/' * 10}{index}.root" for index in range(100_000)]
    (tmp_path / "a.yml").write_text("tt:\n  files:\n" + "".join(f"  - {file}\n" for file in files))
    assert read_document(tmp_path / "a.yml") == {"tt": {"files": files}}
    with pytest.raises(ConfigError, match=r"a\.yml: is larger than 4 MB"):
        read_document(tmp_path / "a.yml", MAX_CONFIG_BYTES)


@pytest.mark.parametrize("text", [json.dumps([0] * 200), "- 0\n" * 200])
def test_a_small_file_is_limited_in_its_values_too(tmp_path, text):
    (tmp_path / "a.yml").write_text(text)
    with pytest.raises(ConfigError, match="more than 100 values"):
        read_document(tmp_path / "a.yml", 4000)
