import pytest

from support.cached import Rig
from support.capture import Link, private_network
from support.target import Target


@pytest.fixture(autouse=True)
def own_host_records(tmp_path_factory, monkeypatch):
    """Tests use the same LUNs, so one's disk could pass for a copy of another's."""
    monkeypatch.setenv("DSS_STATE_DIR", str(tmp_path_factory.mktemp("state")))


@pytest.fixture
def rig(tmp_path):
    made = Rig(tmp_path, Target())
    yield made
    made.close()


@pytest.fixture
def link():
    """An interface to record, in a network of the test's own."""
    with private_network():
        yield Link("tap0")
