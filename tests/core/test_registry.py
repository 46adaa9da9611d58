import pytest

from vhbb_decorr import AnalysisWarning, MethodError, list_methods
from vhbb_decorr.methods.recipe import METHODS


@pytest.fixture
def stranger(tmp_path, monkeypatch):
    folder = tmp_path / "aaa-1.0.dist-info"
    folder.mkdir()
    (folder / "METADATA").write_text("Metadata-Version: 2.1\nName: aaa\nVersion: 1.0\n")
    (folder / "entry_points.txt").write_text(
        "[vhbb_decorr.methods]\nbroken = no_such_module:X\nmind = json:JSONDecoder\n"
    )
    monkeypatch.syspath_prepend(tmp_path)


def test_a_broken_or_duplicate_plugin_warns_and_leaves_the_rest_working(stranger):
    with pytest.warns(AnalysisWarning) as caught:
        names = [name for name, *_ in list_methods()]
    assert {"mind", "emax", "disco"} <= set(names) and "broken" not in names
    messages = " ".join(str(warning.message) for warning in caught)
    assert (
        "'broken' from aaa 1.0 cannot be loaded" in messages
        and "'mind' is provided by vhbb-decorr" in messages
    )


def test_an_unknown_name_suggests_a_known_one():
    with pytest.raises(MethodError, match="Did you mean 'disco'"):
        METHODS.load("DisKo")
