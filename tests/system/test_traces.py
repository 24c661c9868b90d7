"""The public block traces, replayed over iSCSI."""
import os

import pytest

from support.dss_bench import bench
from support.environment import public_data

# Textbook LRU from a cold cache, by blocks of cache. OLTP is from Megiddo and Modha, FAST 2003.
LRU_HIT_RATIOS = {5000: 53.65, 1000: 32.83, 15000: 64.63}


@pytest.mark.parametrize("blocks", list(LRU_HIT_RATIOS)[:3 if os.environ.get("DSS_LONG") else 1])
def test_lru_has_the_reference_hit_ratio_on_oltp(rig, blocks):
    trace = public_data("traces/OLTP.lis.zst")
    rig.serve(disk_size="1G", blocks=blocks, policy="lru", ram="64M")
    bench(rig.url, replay=trace, depth=32)
    hits, misses = (sum(counters[key] for counters in rig.stats()["classes"].values())
                    for key in ("read_hits", "read_misses"))
    print(f"{blocks} blocks: {100 * hits / (hits + misses):.2f}%")
    assert hits + misses == 914_145
    assert 100 * hits / (hits + misses) == pytest.approx(LRU_HIT_RATIOS[blocks], abs=0.5)


@pytest.mark.parametrize("policy", ["lru", "paper"])
def test_cloudphysics_replays_with_every_read_verified(rig, policy):
    trace = public_data("traces/cloudPhysicsIO.csv")
    rig.serve(disk_size="64G", blocks=16384, policy=policy, write_buffer=10)
    report = bench(rig.url, replay=trace, depth=32, blank=True)
    assert report["requests"] == 113_872
    assert report["verify"]["checked_sectors"] > 0 and report["verify"]["wrong_sectors"] == 0
    assert sum(counters["evictions"] for counters in rig.stats()["classes"].values()) > 0
    rig.target.kill()
    rig.disk.unlink()
