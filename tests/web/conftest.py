import pytest

from tests.operated import operated


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    with operated(tmp_path_factory.mktemp("run")) as run:
        yield run
