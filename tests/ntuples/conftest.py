import itertools

import pytest

from tests.core.selection.toys import client  # noqa: F401
from vhbb_decorr import Analysis
from vhbb_decorr.selection.store.event_store import read_events


@pytest.fixture
def analysis(client, tmp_path):  # noqa: F811
    """`analysis(config)` is an Analysis in a new folder."""
    folders = (tmp_path / f"out{number}" for number in itertools.count())
    return lambda config: Analysis(next(folders), config, scheduler=client.scheduler.address)


@pytest.fixture
def table(analysis):
    """`table(fileset, **config)` is the event table that `processor: table` selects."""

    def select(fileset, **config):
        made = analysis({"processor": "table"} | config)
        made.select(fileset)
        return read_events(made.directory)

    return select
