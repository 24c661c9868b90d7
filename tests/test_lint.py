from support.environment import TOP, run

import pytest


@pytest.mark.timeout(800)
def test_formatters_and_linters_find_nothing():
    result = run(TOP / "scripts/lint", status=None, timeout=780)
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.parametrize("lower, status", [
    ("\treturn 0; /* upper_work() */", 0),
    ("\treturn hooks->upper_work();", 0),
    ("\treturn upper_work();", 1),
    ("\treturn run(upper_work);", 1),
])
def test_a_circle_of_calls_between_folders_is_found(tmp_path, lower, status):
    sources = {
        "upper/work.c": "int upper_work(void)\n{\n\treturn middle_work();\n}\n",
        "middle/work.h": "static inline int middle_work(void)\n{\n\treturn lower_work();\n}\n",
        "lower/work.c": f"int lower_work(void)\n{{\n{lower}\n}}\n",
    }
    for name, text in sources.items():
        path = tmp_path / "backing" / name
        path.parent.mkdir(parents=True)
        path.write_text(text)
    result = run(TOP / "scripts/check-layers", tmp_path, status=status)
    assert ("backing/lower/work.c:3 uses upper_work" in result.stdout) == bool(status)
