from support.environment import TOP, run

import pytest


@pytest.mark.timeout(800)
def test_formatters_and_linters_find_nothing():
    result = run(TOP / "scripts/lint", status=None, timeout=780)
    assert result.returncode == 0, result.stdout + result.stderr
