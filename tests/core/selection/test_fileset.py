import importlib
import json
import os
import time
import unicodedata

import pytest

from tests.core.selection.toys import dataset, events, write
from vhbb_decorr import AnalysisWarning, ConfigError, load_config
from vhbb_decorr.selection.fileset.loading import load_fileset
from vhbb_decorr.selection.fingerprint import fingerprint, source_files
from vhbb_decorr.selection.selector import processor_class

META = {"process": "VH", "xsec": 1}


def saved(folder, content, name="fileset.json"):
    (folder / name).write_text(json.dumps(content))
    return folder / name


@pytest.mark.parametrize(
    ("entry", "tree"),
    [
        ({"files": ["a é.root", "b.root"]}, None),
        ({"files": ["a é.root", "b.root"], "treename": "T"}, "T"),
        ({"files": {"a é.root": "T", "b.root": "T"}}, "T"),
        ({"files": ["a é.root:T", "b.root:T"]}, "T"),
        ({"files": {"*.root": "T"}}, "T"),
        ({"files": "*.root"}, None),
        ({"files": [unicodedata.normalize("NFD", "a é.root"), " ./b.root "]}, None),
        (
            {
                "files": {n: {"object_path": "T", "steps": [[0, 5]]} for n in ("a é.root", "b.root")},
                "form": None,
            },
            "T",
        ),
        (["a é.root", "b.root"], None),
    ],
)
def test_every_form_names_the_same_files(tmp_path, entry, tree):
    folder = tmp_path / "run [2]"
    folder.mkdir()
    paths = [folder / "a é.root", folder / "b.root"]
    for path in paths:
        path.touch()
    (found,) = load_fileset(saved(folder, {"/ZH/Run2/NANO": entry})).datasets
    assert found.name == "/ZH/Run2/NANO"
    assert [(file.path, file.tree) for file in found.files] == [(str(path), tree) for path in paths]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_yaml_as_windows_saves_it(tmp_path, encoding):
    text = "ZH:\r\n  files: [a.root]\r\n  metadata: {process: VH, xsec: 1e5, sumw: '2.5e3'}\r\n"
    (tmp_path / "f.yml").write_bytes(text.encode(encoding))
    (found,) = load_fileset(tmp_path / "f.yml").datasets
    assert (found.xsec, found.sumw) == (1e5, 2500)


def test_pocket_coffea_metadata():
    fileset = load_fileset(
        {
            "tt": {
                "files": ["a.root"],
                "metadata": {"sample": "TT", "isMC": "True", "xsec": "88.3", "year": "2018"},
            },
            "mu": {"files": ["b.root"], "metadata": {"sample": "Muon", "isMC": "False", "xsec": -1}},
        }
    )
    assert [(item.label, item.xsec) for item in fileset.datasets] == [("TT", 88.3), ("data", None)]


def test_urls_stay_as_they_are():
    url = "root://127.0.0.1:1094//store/a.root"
    (found,) = load_fileset({"d": [f"{url}:Events"]}).datasets
    assert (found.files[0].path, found.files[0].tree) == (url, "Events")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ([], "lists no dataset"),
        ({"d": {"metadata": META}}, "dataset 'd': has no files"),
        ({"d": {"file": ["a.root"]}}, "Did you mean 'files'"),
        ({"d": {"files": ["a.root"], "xsec": 1}}, "Move it into 'metadata'"),
        ({"d": ["a.root", "./a.root"]}, "a.root is listed twice"),
        ({"d": ["*.root", "a.root"]}, "a.root is listed twice"),
        ({"d": ["a.root", "link"]}, "listed twice .also as"),
        ({"d": ["x*.root"]}, r"no file matches 'x\*.root'"),
        ({"d": [3]}, "not a file name"),
        ({"d": ["a.root"], "d ": ["b.root"]}, "duplicate dataset"),
        *(
            ({"d": dataset("a.root", xsec=bad)}, "xsec is")
            for bad in ("1,5", "2 fb", 0, -1, "nan", True, [1])
        ),
        ({"d": dataset("a.root", isMC="maybe")}, "true or false"),
        ({"d": dataset("a.root", process="data", isMC=True)}, "means collision data"),
    ],
)
def test_mistakes_name_the_fileset(tmp_path, content, message):
    (tmp_path / "a.root").touch()
    (tmp_path / "link").symlink_to("a.root")
    with pytest.raises(ConfigError, match=f"fileset.json.*{message}"):
        load_fileset(saved(tmp_path, content))


def test_which_process_is_the_signal():
    def fileset(**flags):
        return load_fileset(
            {name: dataset("a.root", process=name, signal=flag) for name, flag in flags.items()}
        )

    assert fileset(VH=False, top=False).signal() == "VH"
    assert fileset(VH=False, top="True").signal() == "top"
    with pytest.warns(AnalysisWarning, match="marks top as signal, .* BACKGROUND"):
        assert fileset(VH=False, top=True).signal("VH") == "VH"
    for flags in ({"a": False, "b": False}, {"a": True, "b": True}):
        with pytest.raises(ConfigError, match=r"[Ss]et 'signal' in the config to one of: a, b"):
            fileset(**flags).signal()
    with pytest.raises(ConfigError, match="Did you mean 'top'"):
        fileset(top=False).signal("tops")


def test_fingerprint_follows_all_that_changes_the_output(tmp_path):
    path, mask = tmp_path / "a.root", tmp_path / "mask.json"
    write(path, events(), [1000])
    mask.write_text('{"1": [[1, 2]]}')

    def of(xsec=1, **config):
        return fingerprint(load_fileset({"d": dataset(path, xsec=xsec)}), load_config(config))

    first = of()
    assert first == of(input={"chunksize": 7}, cluster={"workers": 3}, training={"seed": 5})
    assert first == of(systematics=[{"type": "normalisation", "name": "n", "up": 0.1}])
    others = [of(xsec=2), of(luminosity=1), of(selection={"met": 160}), of(input={"max_files": 1})]
    others += [
        of(systematics=[{"type": "jet_scale", "name": "j", "size": 0.1}]),
        of(input={"lumi_mask": mask}),
    ]
    mask.write_text('{"1": [[1, 3]]}')
    others.append(of(input={"lumi_mask": mask}))
    before = path.stat()
    write(path, events(), [2000])
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    others.append(of())
    assert len({first, *others}) == len(others) + 1


@pytest.mark.parametrize("name", ["middle.csv", "folder/part.0.parquet"])
def test_fingerprint_notices_a_rewrite_that_keeps_size_time_and_ends(tmp_path, name):
    (tmp_path / "folder").mkdir()
    path, keys = tmp_path / name, set()
    for middle in b"12":
        path.write_bytes(bytes(9000) + bytes([middle]) + bytes(9000))
        os.utime(path, ns=(0, 0))
        keys.add(fingerprint(load_fileset({"d": [str(tmp_path / name.partition("/")[0])]}), load_config({})))
        time.sleep(0.02)  # a tick of the file system's clock
    assert len(keys) == 2


def test_fingerprint_and_processor_follow_an_edited_package(tmp_path, monkeypatch):
    package = tmp_path / "elsewhere" / "my_cuts"
    package.mkdir(parents=True)
    (package / "__init__.py").write_text("import os, my_values as values\n")
    (tmp_path / "p.py").write_text(
        "from vhbb_processors import TableProcessor\nfrom my_cuts import values\n"
        "class P(TableProcessor):\n    def least(self):\n        return values.LEAST\n"
    )
    monkeypatch.syspath_prepend(package.parent)
    config, keys = load_config({"processor": f"{tmp_path}/p.py:P"}), []
    for least in (1, 20, 20):
        (package.parent / "my_values.py").write_text(f"LEAST = {least}\n")
        importlib.invalidate_caches()
        keys.append(fingerprint(load_fileset({"d": ["a.root"]}), config))
        assert processor_class(config)().least() == least
    assert keys[0] != keys[1] == keys[2]
    assert package.parent / "my_values.py" in source_files(config.processor)

    given = load_config({"processor": type("Q", (processor_class(config),), {"__module__": "my_cuts"})})
    before = fingerprint(load_fileset({"d": ["a.root"]}), given)
    (package.parent / "my_values.py").write_text("LEAST = 300\n")
    with pytest.warns(AnalysisWarning, match=r"my_values\.py was edited after Python had imported it"):
        assert fingerprint(load_fileset({"d": ["a.root"]}), given) != before
