import pytest

from support.cached import Rig
from support.target import Target


@pytest.fixture
def rig(tmp_path):
    with Target() as target:
        made = Rig(tmp_path, target)
        yield made
        made.hang_up()
        print("tgtd's log ends with:", target.log()[-3000:], sep="\n")
