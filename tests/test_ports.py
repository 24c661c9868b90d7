"""Tests run side by side, so a port that is given out twice fails one of them at random."""
import sys

from support.environment import TOP, run
from support.ports import BLOCK, free_port


def test_no_port_is_given_twice_or_shared_with_another_process():
    ours = [free_port() for _ in range(BLOCK + 1)]
    theirs = run(sys.executable, "-c", "from support.ports import free_port; print(free_port())",
                 cwd=TOP / "tests").stdout
    assert len({*ours, int(theirs)}) == len(ours) + 1
