import shutil

import cabinetry
import pytest

from tests.core.toy_analysis import (
    numbers,
    regions,
)
from vhbb_decorr.config.fit_config import load_fit_config
from vhbb_decorr.config.fit_settings import FitSettings
from vhbb_decorr.pipeline.analysing import analyse
from vhbb_decorr.templates.event_stream import Events


@pytest.fixture
def fit(tmp_path):
    """Fits into tmp_path / "fit"."""

    def run(table, blocks=None, *, variations=None, signal="VH", settings=None, **options):
        config = load_fit_config(
            blocks if isinstance(blocks, str) else {"Regions": regions(), **(blocks or {})}
        )
        settings = FitSettings(**{"bootstrap": 20, "blind": (80, 150)} | (settings or {}))
        events = table if isinstance(table, Events) else Events.of(table, variations)
        shutil.rmtree(tmp_path / "fit", ignore_errors=True)
        return analyse(events, config, tmp_path / "fit", signal=signal, settings=settings, **options)

    run.folder = tmp_path / "fit"
    return run


@pytest.fixture
def rebuilt(tmp_path, monkeypatch):
    """Checks that cabinetry, from the config and the inputs alone, builds the workspace that was fitted."""

    def check(suffix="_mcstat"):
        shutil.copytree(tmp_path / "fit", tmp_path / "copy", ignore=shutil.ignore_patterns("histograms"))
        monkeypatch.chdir(tmp_path / "copy")
        config = cabinetry.configuration.load(f"config{suffix}.yml")
        cabinetry.templates.build(config)
        cabinetry.templates.postprocess(config)
        ours = cabinetry.workspace.load(f"workspace{suffix}.json")
        theirs = cabinetry.workspace.build(config, with_validation=False)
        assert numbers(theirs) == {
            path: pytest.approx(value, abs=1e-9) if isinstance(value, float) else value
            for path, value in numbers(ours).items()
        }
        return ours

    return check
