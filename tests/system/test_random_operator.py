"""A seeded random operator against a real tgtd. support/operated_site.py has the rules.

A failure prints the last steps, and leaves all of them in a file. DSS_OPERATOR_SEED=N plays that
seed alone; timing inside tgtd can still send a replay another way.
"""
import os

import pytest

from support.environment import require_root
from support.random_operator import Operator

SEEDS, STEPS = (range(1, 101), 500) if os.environ.get("DSS_LONG") else ([1], 300)
if "DSS_OPERATOR_SEED" in os.environ:
    SEEDS = [int(os.environ["DSS_OPERATOR_SEED"])]


@pytest.mark.parametrize("seed", SEEDS)
def test_no_operator_gets_wrong_data_or_a_needless_refusal(tmp_path, monkeypatch, seed):
    require_root()
    monkeypatch.setenv("DSS_STATE_DIR", str(tmp_path / "state"))
    operator = Operator(tmp_path, seed)
    try:
        operator.play(STEPS)
    finally:
        steps = [line.replace(f"{tmp_path}/", "") for line in operator.history]
        (tmp_path / "steps").write_text("\n".join(steps))
        (tmp_path / "log").write_text(operator.server.target.log())
        print(*steps[-40:], dict(operator.tally), f"All steps are in {tmp_path}/steps", sep="\n")
        operator.close()
    assert operator.tally["reads"] > STEPS
