"""A LUN in the guest, and what the target counts of the requests that reach it."""
import json
from collections import Counter

from support.target import format_cache, make_disk, stats


class HintedLun:
    """A LUN with a cache of its own, attached to the guest."""

    def __init__(self, guest, folder, chap=None, cache_size="64M", **options):
        self.cache = format_cache(folder / "ssd", size=cache_size, policy="paper")
        self.backing = make_disk(folder / "hdd", "400M")
        self.url = guest.target.add_lun(self.backing, cache=self.cache, **options)
        self.guest, self.disk = guest, guest.attach(self.url, chap)

    def counters(self):
        lun = stats(self.cache)["luns"][0]
        counters = Counter(lun["class_sources"])
        for name, fields in lun["classes"].items():
            for kind in ("read", "write"):
                counters[name, kind] = 4096 * (fields[f"{kind}_hits"] + fields[f"{kind}_misses"])
        return counters

    def arrivals(self, script, **options):
        """Bytes by (class, direction), and requests by the source of their class."""
        before = self.counters()
        self.result = self.guest.run(script, **options)
        return self.counters() - before

    def status(self, path, user=None):
        return json.loads(self.guest.run(f"dss-hint status --json {path}", user=user).stdout)
