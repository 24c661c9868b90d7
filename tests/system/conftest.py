import pytest

from support.cached import Rig
from support.target import Target


@pytest.fixture
def rig(tmp_path):
    made = Rig(tmp_path, Target())
    yield made
    made.close()
