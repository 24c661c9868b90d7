"""Runs each Check program, built with ASan and UBSan. DSS_LONG=1 gives them many more seeds."""
import os

import pytest

from support.environment import BUILD, TOP, run

SECONDS = 7200 if os.environ.get("DSS_LONG") else 400


@pytest.mark.timeout(SECONDS + 20)
@pytest.mark.parametrize("name", sorted(path.stem for path in TOP.glob("tests/unit/*_test.c")))
def test_check_program(name, tmp_path):
    result = run(BUILD / "sanitize/tests/unit" / name, cwd=tmp_path, timeout=SECONDS)
    assert "Failures: 0, Errors: 0" in result.stdout
