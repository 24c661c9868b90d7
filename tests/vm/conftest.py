"""Each test_linux_*.py boots one guest, and imports the *_cases.py that run in it."""
from pathlib import Path

import pytest

from support.target import IQN, Target
from vm.guest import Guest

pytest.register_assert_rewrite(*(f"vm.{x.stem}" for x in Path(__file__).parent.glob("*_cases.py")))


@pytest.fixture(scope="module")
def guest(request):
    # A disk with data is refused as a copy if an earlier guest left its LUN's name dirty.
    iqn = f"{IQN}-{request.path.stem.replace('_', '-')}"
    with Target(iqn) as target, Guest(request.module.KERNEL, target) as booted:
        yield booted
