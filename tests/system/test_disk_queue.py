"""The disks' queues as an operator meets them. cache_queue_test.c has their timing."""
import pytest

from support.dss_bench import bench
from support.loop import loop_on
from support.model import ModelDisk
from support.target import Target, dssadm, format_cache, make_disk, stats


def test_luns_share_a_queue_only_on_one_disk(tmp_path):
    cache = format_cache(tmp_path / "ssd", size="32M")
    first, second, third = (make_disk(tmp_path / name, "16M") for name in "abc")
    with loop_on(second) as loop, ModelDisk("hdd", third) as other, Target() as target:
        for disk in first, loop, other.path:
            target.add_lun(disk, cache=cache)
        assert [lun["queue"]["luns"] for lun in stats(cache)["luns"]] == [2, 2, 1]


def test_limits_are_stored_and_take_effect_at_once(tmp_path):
    cache, disk = format_cache(tmp_path / "ssd", size="32M"), make_disk(tmp_path / "disk", "16M")
    trace = tmp_path / "trace"
    trace.write_text("".join(f"R {number << 19} 4096 8\n" for number in range(20)))

    def limited_requests():
        before = stats(cache)["luns"][0]["queue"]["limited_requests"]
        bench(url, replay=trace, depth=20)
        return stats(cache)["luns"][0]["queue"]["limited_requests"] - before

    with Target() as target:
        url = target.add_lun(disk, cache=cache, options="disk_weight=300")
        assert limited_requests() == 0
        dssadm("set", cache, "--backing", disk, "disk_iops=30", "disk_rate=1M/s")
        assert limited_requests() > 0
        target.restart()
        assert limited_requests() > 0
        dssadm("set", cache, "--backing", disk, "disk_iops=off", "disk_rate=off")
        assert limited_requests() == 0


@pytest.mark.parametrize("setting", ["disk_weight=0", "disk_iops=-1", "disk_rate=fast"])
def test_a_bad_share_is_refused(tmp_path, setting):
    cache = format_cache(tmp_path / "ssd", size="32M")
    with Target() as target:
        target.add_lun(disk := make_disk(tmp_path / "disk", "16M"), cache=cache)
        refusal = dssadm("set", cache, "--backing", disk, setting, status=1)
        assert setting.partition("=")[0] in refusal.stderr
