"""Runs each libFuzzer target briefly, or for DSS_FUZZ_SECONDS.

A target NAME_fuzz.c may have a dictionary NAME_fuzz.dict and seeds in seeds/NAME_fuzz/.
"""
import os

import pytest

from support.environment import BUILD, TOP, run

SECONDS = int(os.environ.get("DSS_FUZZ_SECONDS", "3"))


@pytest.mark.timeout(SECONDS + 120)
@pytest.mark.parametrize("source", sorted(TOP.glob("tests/fuzz/*_fuzz.c")), ids=lambda s: s.stem)
def test_fuzzer_finds_nothing(source, tmp_path):
    command = [BUILD / "fuzz/tests/fuzz" / source.stem, "-seed=1", f"-max_total_time={SECONDS}"]
    if source.with_suffix(".dict").exists():
        command.append(f"-dict={source.with_suffix('.dict')}")
    command.append(tmp_path)
    command += source.parent.glob(f"seeds/{source.stem}")
    assert "\nDone " in run(*command, cwd=tmp_path, timeout=SECONDS + 100, errors="replace").stderr
