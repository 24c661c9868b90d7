"""Runs each Check program, built with ASan and UBSan."""
import pytest

from support.environment import BUILD, TOP, run


@pytest.mark.parametrize("name", sorted(path.stem for path in TOP.glob("tests/unit/*_test.c")))
def test_check_program(name, tmp_path):
    result = run(BUILD / "sanitize/tests/unit" / name, cwd=tmp_path)
    assert "Failures: 0, Errors: 0" in result.stdout
