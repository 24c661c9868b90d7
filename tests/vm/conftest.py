"""Each test_linux_*.py boots one guest, and imports the *_cases.py that run in it."""
from pathlib import Path

import pytest

from support.target import Target
from vm.guest import Guest

pytest.register_assert_rewrite(*(f"vm.{x.stem}" for x in Path(__file__).parent.glob("*_cases.py")))


@pytest.fixture(scope="module")
def guest(request):
    with Target() as target, Guest(request.module.KERNEL, target) as booted:
        yield booted
