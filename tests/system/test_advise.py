"""dssadm advise, and the policies' hit ratios on a public trace."""
import gzip
import json
import os
import random
from xml.etree import ElementTree

import pytest

from support.environment import BIN, TOOLS, public_data, run


def advise(*arguments, **options):
    return run(BIN / "dssadm", "advise", *arguments, **options)


def ratios(*arguments, **options):
    report = json.loads(advise("--json", *arguments, **options).stdout)
    return report, [size["read_hit_ratio"] for size in report["sizes"]]


def test_oltp_hit_ratios_match_the_references_and_beat_arc():
    references = {1000: (32.83, 38.95), 5000: (53.65, 55.25), 15000: (64.63, 65.40)}
    output = run(TOOLS / "hitratio", "detect", public_data("traces/OLTP.lis.zst"), *references)
    rows = [json.loads(line) for line in output.stdout.splitlines()]
    assert {row["blocks"]: (round(row["lru"]["percent"], 2), round(row["arc"]["percent"], 2))
            for row in rows} == references
    assert all(row["adaptive"]["percent"] > row["arc"]["percent"] for row in rows)


def test_a_loop_has_the_ratios_that_arithmetic_gives(tmp_path):
    trace = tmp_path / "loop.gz"
    lines = [f"R {block * 37 % 300 * 2**20} 4096\r\n" for block in range(300)] * 10
    trace.write_bytes(gzip.compress("".join(lines).encode()))
    report, (small, large) = ratios(trace, "--size", "2M,800K")
    assert (report["requests"], report["footprint_blocks"]) == (3000, 300)
    assert (small["lru"], small["optimum"]) == (0, 0.6)
    assert 0.4 < small["adaptive"] <= 0.6
    assert large == {"lru": 0.9, "paper": 0.9, "adaptive": 0.9, "optimum": 0.9}
    assert report["advised_blocks"] == 512


def test_it_shows_what_hints_gain_and_plots_it(tmp_path):
    choose = random.Random(1)
    trace = "".join(f"R {choose.randrange(400) * 2**20} 4096 random1\n"
                    f"R {choose.randrange(400, 9000) * 2**20} 4096 random5\n" for _ in range(1500))
    _, (only,) = ratios("-", "--size", "1600K", input=trace)
    assert only["lru"] < only["unhinted"] < only["adaptive"] < only["optimum"]
    _, (shut_out,) = ratios("-", "--size", "1600K", "--set", "t=1", input=trace)
    assert shut_out["paper"] == 0
    assert "Hints gain" in advise("-", "--plot", tmp_path / "a.svg", input=trace).stdout
    assert len(ElementTree.parse(tmp_path / "a.svg").findall("{*}polyline")) == 5


def test_unmapped_blocks_stop_hitting():
    _, (only,) = ratios("-", "--size", "1M", input="W 0 512K\nU 256K 1T\nR 0 512K\n")
    assert only["lru"] == 0.5


def test_disk_time_is_what_arithmetic_gives():
    scattered = "".join(f"R {block * 2**24} 8K random1\n" for block in range(100))
    report, _ = ratios("-", "--size", "1M", "--seek", "10ms", "--rate", "8M", input=scattered * 3)
    (only,), each = report["sizes"], 0.010 + 8 / 8192
    assert report["uncached_disk_seconds"] == pytest.approx(300 * each)
    assert only["disk_seconds"]["lru"] == pytest.approx(100 * each, rel=1e-5)
    assert only["ssd_bytes_written"]["lru"] == 100 * 8192


def test_disk_time_shows_what_hit_ratio_hides():
    choose = random.Random(3)
    scan = "".join(f"R {2**40 + part * 2**17} 128K sequential\n" for part in range(24))
    trace = "".join(scan + "".join(f"R {choose.randrange(1000) * 2**22} 4K random1\n"
                                   for _ in range(200)) for _ in range(40))
    report, (hits,) = ratios("-", "--size", "4M", input=trace)
    seconds = report["sizes"][0]["disk_seconds"]
    assert hits["lru"] > 2 * hits["adaptive"] and seconds["lru"] > 2 * seconds["adaptive"]
    assert "It leaves the disk" in advise("-", input=trace).stdout


@pytest.mark.parametrize("count, option, unit, blocks", [
    (1, [], "4 KiB pages", 2), (16, [], "512-byte sectors", 4),
    (16, ["--lis", "pages"], "4 KiB pages", 32), (1, ["--lis", "sectors"], "512-byte sectors", 2)])
def test_lis_files_count_pages_or_sectors(count, option, unit, blocks):
    trace = f"800 {count} 0 0\n1600 {count} 0 1\n"
    assert f"taken as {unit}" in advise("-", *option, input=trace).stdout
    assert ratios("-", *option, input=trace)[0]["blocks_read"] == blocks


def test_reading_around_is_not_claimed_to_trail_the_optimum():
    trace = "".join(f"R {block * 4096} 4096\n" for block in
                    random.Random(1).sample(range(1024), 1024))
    assert "hits more there than optimum" in advise("-", "--size", "8M", input=trace).stdout


def test_reading_around_takes_no_credit_for_what_streams_cached(tmp_path):
    lines = run("zstd", "-dc", public_data("traces/OLTP.lis.zst")).stdout.splitlines()[:300_000]
    (tmp_path / "trace").write_text("\n".join(lines) + "\n")
    lru, adaptive = (json.loads(run(
        TOOLS / "model-replay", tmp_path / "trace", "800M", "800M", 15000, f"policy={policy}",
        env=os.environ | {"DSS_STATE_DIR": str(tmp_path / policy)}).stdout)
        for policy in ("lru", "adaptive"))
    assert adaptive["read_hits"] > lru["read_hits"]
    assert adaptive["ssd"]["write_bytes"] < 1.2 * lru["ssd"]["write_bytes"]


def test_bare_carriage_returns_end_lines():
    assert ratios("-", input="# old\rR 0 4096\rR 0 4096\r" * 200)[0]["requests"] == 400


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be"])
def test_utf16_is_named(encoding, tmp_path):
    (tmp_path / "trace").write_text("R 0 4096\r\n", encoding=encoding)
    assert "is UTF-16; convert it" in advise(tmp_path / "trace", status=1).stderr


def test_a_sampled_trace_is_close_to_the_truth():
    choose = random.Random(2)
    trace = "".join(f"R {choose.randrange(4000) * 2**20} 128K\n" for _ in range(70000))
    report, (half,) = ratios("-", "--size", "250M", input=trace)
    assert report["sampled_one_in"] > 1
    assert report["footprint_blocks"] == pytest.approx(128000, rel=0.02)
    assert half["lru"] == pytest.approx(0.49, abs=0.015)


@pytest.mark.parametrize("arguments, trace, status, words", [
    (["absent"], "", 1, "absent: No such file"),
    (["."], "", 1, "Is a directory"),
    (["-"], "W 0 4096\n", 1, "has no reads"),
    (["-"], "R 0 4096\nR x 1\n", 1, ":2: expected"),
    (["-"], "R 0 1T\n", 1, "damaged"),
    (["-", "--size", "100"], "", 2, "add a unit"),
    (["-", "--set", "colour=red"], "", 2, "unknown setting"),
    (["-", "--plot", "day.trace"], "", 2, "does not end in .svg"),
    (["-", "--json=yes"], "", 2, "takes no value"),
    (["-", "--size"], "", 2, "needs a value"),
    (["-", "--sise=1G"], "", 2, "option '--sise'"),
    (["-", "--lis", "blocks"], "", 2, "pages or sectors"),
    (["-", "--seek", "0ms"], "", 2, "not a time"),
    (["-", "--rate", "200"], "", 2, "add a unit"),
    ([], "", 2, "expected TRACE"),
])
def test_bad_input_is_explained(arguments, trace, status, words, tmp_path):
    result = advise(*arguments, input=trace, status=status, cwd=tmp_path)
    assert words in result.stderr and not result.stdout
