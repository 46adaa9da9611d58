import re

import pytest

from vhbb_decorr import Config, ConfigError, init, load_config
from vhbb_decorr.config.analysis_config import with_cluster, with_training
from vhbb_decorr.config.commented import commented_config
from vhbb_decorr.foundation.errors import StorageError
from vhbb_decorr.selection.fileset.loading import load_fileset
from vhbb_processors import ZeroLepton


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("luminosty: 1", "unknown key 'luminosty'. Did you mean 'luminosity'"),
        ("training: {stpes: 1}", "training: unknown key 'stpes'. Did you mean 'steps'"),
        ("luminosity: -1", "luminosity: input should be greater than 0, but it is -1"),
        ("luminosity: .nan", "finite"),
        ("luminosity: true", "must be a number"),
        ("format_version: 2", "format_version"),
        ("- 1", "dictionary"),
        (
            "systematics: [{name: a, type: normalisation, up: 0.1}, {name: a, type: weight, up: 2}]",
            "named 'a'",
        ),
    ],
)
def test_a_mistake_names_file_key_and_cause(tmp_path, text, message):
    (tmp_path / "c.yml").write_text(text)
    with pytest.raises(ConfigError, match=rf"c\.yml: .*{message}"):
        load_config(tmp_path / "c.yml")


def test_exponents_and_relative_paths(tmp_path):
    (tmp_path / "c.yml").write_text("training: {steps: 1e5}\ninput: {lumi_mask: good.json}\nfit:\n")
    config = load_config(tmp_path / "c.yml")
    assert (config.training.steps, config.input.lumi_mask) == (100_000, tmp_path / "good.json")


def test_the_commented_config_shows_the_true_defaults(tmp_path):
    (tmp_path / "c.yml").write_text(re.sub(r"(?m)^( *)#(?=\w)", r"\1", commented_config()), encoding="utf-8")
    config = load_config(tmp_path / "c.yml")
    assert len(config.selection) > 10 and config.training.open_keys >= {"folds", "shrinkage", "steps"}
    assert not config.training.model_fields_set & {"inputs", "further_inputs"}
    assert "simulation:" not in commented_config({"processor": "table"})
    assert ZeroLepton(config).settings.model_dump() == ZeroLepton().settings.model_dump()
    assert config.model_dump(exclude={"selection"}) == Config().model_dump(exclude={"selection"})


def test_init_writes_files_that_load_and_overwrites_nothing(tmp_path):
    config, fileset, fit_config = init(tmp_path)
    assert load_config(config).fit.classifier == fit_config
    assert load_fileset(fileset).signal() == "VH"
    config.write_text("mine")
    with pytest.raises(StorageError, match="overwrites nothing"):
        init(tmp_path)
    assert config.read_text() == "mine"


def test_options_win_over_the_config():
    config = load_config({"training": {"method": "mind", "lam": 3, "steps": 7}, "cluster": {"slurm": {}}})
    assert with_training(config, seed=1, lam=None).training.lam == 3
    assert with_training(config, method="mind").training.lam == 3
    other = with_training(config, method="disco").training
    assert (other.lam, other.steps) == (None, 7)
    assert with_training(config, target_flatness=50).training.lam is None
    assert with_cluster(config, 2, None).cluster.slurm is None
