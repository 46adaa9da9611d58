"""The pickles of each release open, and their objects give what they gave. objects.py made them."""

import pickle
import pickletools
import subprocess
import sys
import zipfile
from pathlib import Path

import pydantic
import pytest

from tests.released import objects
from tests.runs import undertrained
from vhbb_decorr import Settings

FIXTURES = Path(__file__).parents[1] / "fixtures"
STORED = {
    (path.parent.name, name): content
    for path in sorted(FIXTURES.glob("*/objects.zip"))
    for name, content in pickle.loads(zipfile.Path(path, "objects.pickle").read_bytes()).items()
}
each_object = pytest.mark.parametrize("key", STORED, ids="-".join)


def assert_holds(found, before, where="the result"):
    """`found` has all that `before` has. A mapping may have gained keys, and a null setting its default."""
    if isinstance(before, dict):
        for key in before:
            assert_holds(found[key], before[key], f"{where}.{key}")
    elif isinstance(before, list):
        assert len(found) == len(before), where
        for index, item in enumerate(before):
            assert_holds(found[index], item, f"{where}[{index}]")
    elif before is not None:
        assert found == (pytest.approx(before, rel=1e-5, abs=1e-6) if type(before) is float else before), (
            where
        )


@undertrained
@each_object
def test_it_gives_what_it_gave(key, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if key[1] == "keras_model":  # Keras reads no layer that a later Keras saved
        pytest.importorskip("keras", minversion="3.16")
    pickled, before = STORED[key]
    assert_holds(objects.use(key[1], pickle.loads(pickled)), before)


def settings_in(node):
    if isinstance(node, pydantic.BaseModel):
        yield node
        node = vars(node)
    for child in node.values() if isinstance(node, dict) else node if isinstance(node, list | tuple) else ():
        yield from settings_in(child)


@pytest.mark.parametrize(
    "key", [key for key in STORED if "config" in key[1] or "settings" in key[1]], ids="-".join
)
def test_settings_have_the_fields_that_were_added_since(key):
    loaded = pickle.loads(STORED[key][0])
    for settings in settings_in(loaded if isinstance(loaded, Settings) else vars(loaded)):
        assert vars(settings).keys() >= type(settings).model_fields.keys()
        assert (settings.__pydantic_private__ or {}).keys() == settings.__private_attributes__.keys()


@pytest.mark.parametrize("release", ["b3e5dc9", "aec360b"])
def test_a_pickled_config_is_the_config_that_its_keys_give_today(release):
    loaded = pickle.loads(STORED[release, "config"][0])
    today = objects.vd.load_config(objects.CONFIG)
    assert (loaded.mass, loaded.grouping, loaded.columns) == (today.mass, today.grouping, today.columns)
    assert loaded.fit.binning == today.fit.binning and loaded.training.inputs == today.training.inputs


def test_every_public_class_of_the_last_release_is_stored():
    surface = (Path(__file__).parent / "surface_aec360b.json").read_text(encoding="utf-8")
    classes = {name for name in objects.vd.__all__ if name[0].isupper() and f'"{name}":' in surface}
    named = {
        argument
        for (release, _), (pickled, _) in STORED.items()
        if release == "aec360b"
        for _, argument, _ in pickletools.genops(pickled)
        if isinstance(argument, str)
    }
    assert classes - named == {"Branches", "Processor"}  # an open file, and an abstract class


def test_a_pickle_can_be_the_first_to_import_the_package():
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).luminosity)"
    for release in "b3e5dc9", "aec360b":
        done = subprocess.run(
            [sys.executable, "-c", script], input=STORED[release, "config"][0], capture_output=True
        )
        assert done.stdout.strip() == b"70.0", done.stderr


def test_a_class_or_module_that_never_existed_is_not_found():
    with pytest.raises(AttributeError):
        pickle.loads(b"cvhbb_decorr.errors\nNoSuchError\n.")
    with pytest.raises(ImportError):
        pickle.loads(b"cvhbb_decorr.no_such_module\nConfig\n.")
