import cabinetry
import pytest
import yaml

from tests.core.toy_analysis import regions
from vhbb_decorr.config.fit_config import BUILT_IN, built_in_text, load_fit_config
from vhbb_decorr.config.fit_settings import FitSettings
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.foundation.settings import validate


@pytest.mark.parametrize("name", BUILT_IN)
def test_built_in_configs_are_cabinetrys_and_survive_saving(name, tmp_path):
    config = load_fit_config(name)
    config.save(tmp_path / "saved.yml")
    assert cabinetry.configuration.load(tmp_path / "saved.yml") == yaml.safe_load(built_in_text(name))
    assert load_fit_config(tmp_path / "saved.yml").blocks == config.blocks
    assert config.needs_score == (name == "classifier")


def test_a_config_saved_on_windows_reads_the_same(tmp_path):
    (tmp_path / "ré gions.yml").write_bytes(
        built_in_text("cuts_paper").replace("\n", "\r\n").encode("utf-16")
    )
    assert load_fit_config(tmp_path / "ré gions.yml").blocks == load_fit_config("cuts_paper").blocks


def one_region(**changes):
    return {"Regions": [regions()[0] | changes]}


def shape_systematic(**up):
    return {"Systematics": [{"Name": "s", "Type": "NormPlusShape", "Up": up, "Down": {"Symmetrize": True}}]}


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        (one_region(Filtr="met > 1"), "Did you mean 'Filter'"),
        (one_region(Filter="__import__('os').getcwd()"), "not allowed"),
        (one_region(Binning=[3, 2, 1]), "must rise"),
        (one_region(RegionPath="sr"), "RegionPath cannot be used"),
        ({"Regions": regions()[:1] * 2}, "'low' stands twice"),
        ({"Samples": [{"Name": "VH"}]}, "has no Weight"),
        (one_region(Control=True), "fit.control_regions"),
        (one_region(Overflow=False), "fit.overflow"),
        ({"Samples": [{"Name": "Data", "Data": True, "Weight": "2"}]}, "neither Weight"),
        ({"NormFactors": [{"Name": "mu", "Regions": "hihg"}]}, "Did you mean 'high'"),
        ({"NormFactors": [{"Name": "mu", "Bounds": [2, 5]}]}, "around its Nominal"),
        (shape_systematic(RegionPath="other"), "cannot override RegionPath"),
        (shape_systematic(Normalization=0.1), "needs a Weight or a Tree"),
    ],
)
def test_what_cannot_be_honoured_is_refused(blocks, message):
    with pytest.raises(ConfigError, match=message):
        load_fit_config({"Regions": regions()} | blocks)


def test_a_misspelt_built_in_is_named():
    with pytest.raises(ConfigError, match="Did you mean 'cuts_paper'"):
        load_fit_config("cuts_papr")


def test_settings_tell_built_ins_from_files_and_check_the_window(tmp_path):
    settings = validate(FitSettings, {"cuts": {"a": "cuts_atlas", "b": "mine.yml"}}, "config", tmp_path)
    assert settings.cuts == {"a": "cuts_atlas", "b": tmp_path / "mine.yml"}
    with pytest.raises(ConfigError, match="low below high"):
        validate(FitSettings, {"blind": [140, 100]}, "config")
