"""The paper's forensic case: doc/forensics.md is run, and must print what it shows."""
import re

from support.environment import TOP, run

DEMO = TOP / "scripts/demo-cluster"
MARK = "=== "


def test_the_tutorial_leads_from_a_name_to_a_held_case(tmp_path):
    page = (TOP / "doc/forensics.md").read_text()
    steps = re.findall(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ |```).*\n)*)", page, re.MULTILINE)
    script = "".join(f"echo '{MARK}'\n{command}\n" for command, _ in steps)
    result = run(DEMO, "bash", "-e", "-c", script, cwd=tmp_path)
    assert result.stdout.split(MARK + "\n")[1:] == [output for _, output in steps]
    assert not result.stderr and (tmp_path / "evidence.pcapng").stat().st_size > 10_000

    # Each query uses only what the ones before it found.
    assert len(re.findall(r"^## \d\. ", page, re.MULTILINE)) == 7
    assert " name " in steps[0][0] and "hyperion hold" in steps[-2][0]
    known = set()
    for command, output in steps:
        assert set(re.findall(r"\d+\.\d+\.\d+\.\d+", command)) <= known
        known |= set(re.findall(r"\d+\.\d+\.\d+\.\d+", output))
    assert {"198.51.100.77", "172.16.1.10", "203.0.113.66"} <= known
