import pytest

from tests.core.api import toy_search


@pytest.fixture(scope="session")
def files(tmp_path_factory):
    return toy_search.fileset(tmp_path_factory.mktemp("files"))
