"""The harness's arithmetic and verdicts, on which every published figure rests."""
from harness import Bench, Samples


def test_rounds_rotate_and_warm_up_is_dropped(tmp_path):
    calls = []

    def contender(name):
        return lambda: calls.append(name) or {"call": len(calls)}

    figures = Bench("x", "Title", tmp_path, quick=False).interleave(
        {name: contender(name) for name in "ab"}, rounds=3, warmup=1)
    assert "".join(calls) == "ba" "ab" "ba" "ab"
    assert figures["a"]["call"].values == [3, 6, 7]


def test_ratios_are_taken_round_by_round():
    assert f"{Samples([10, 40, 90]) / Samples([10, 10, 45]):.1f}" == "2.0 (1.0 to 4.0)"


def test_page_states_verdicts_and_method(tmp_path):
    bench = Bench("x", "Title\n\nHow it was done.", tmp_path, quick=False)
    bench.target("speed", Samples([1.0, 1.399, 2.0]), at_least=1.4)
    bench.target("memory", 31, at_most=32, unit=" B", spec="d")
    assert bench.save(tmp_path).startswith("1 of 2 targets met")
    page = (tmp_path / "x.md").read_text()
    assert "| speed | 1.40x (1.00 to 2.00) | at least 1.4x | **missed** |" in page
    assert "| memory | 31 B | at most 32 B | met |" in page
    assert "## Method\n\nHow it was done." in page
