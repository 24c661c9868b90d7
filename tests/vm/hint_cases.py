"""dss-hint on a real kernel, with what arrives counted at the target."""
import pytest

from support.target import make_disk
from vm.hinted_lun import HintedLun

MIB = 1 << 20
READ = "dd of=/dev/null bs=64k iflag=direct status=none if="


@pytest.fixture(scope="module")
def hinted_lun(guest, tmp_path_factory):
    """A partition at 3 MiB, with XFS on Linux 6.12 and ext4 on Linux 6.1, mounted at /mnt/hints."""
    lun = HintedLun(guest, tmp_path_factory.mktemp("hints"))
    mkfs = "mkfs.xfs -qK" if guest.version == "6.12" else "mkfs.ext4 -qb 4096"
    guest.run(rf"""
        printf 'n\np\n1\n6144\n\nw\n' | busybox fdisk -u {lun.disk}
        {mkfs} {lun.disk}1
        mkdir -p /mnt/hints
        mount {lun.disk}1 /mnt/hints
        head -c 1M /dev/zero | tee /mnt/hints/{{a,b}} >/mnt/hints/c
        sync /mnt/hints/*""")
    yield lun
    guest.run("umount /mnt/hints")


def test_hints_on_requests(guest, hinted_lun):
    lun = hinted_lun
    if guest.version == "6.1":
        assert "Linux 6.5" in lun.status("/mnt/hints")["per_request"]["detail"]
        seen = lun.arrivals(f"dss-hint setup {lun.disk}; "
                            f"dss-hint run --class temp {READ}/mnt/hints/a")
        assert lun.result.stderr.count("Linux 6.5") == 2 and not seen["duration_limit"]
        return
    assert "dss-hint setup" in lun.status("/mnt/hints")["per_request"]["detail"]
    seen = lun.arrivals(f"""
        dss-hint setup /mnt/hints
        dss-hint run --class random2 -- sh -c '{READ}/mnt/hints/a; true'
        dd if=/mnt/hints/b iflag=nocache count=0 status=none
        nice dss-hint run --class sequential cat /mnt/hints/b >/dev/null
        dss-hint run --class temp dd if=/dev/zero of=/mnt/hints/c bs=1M count=1 \\
            conv=fsync,notrunc status=none""")
    assert (seen["random2", "read"], seen["sequential", "read"]) == (MIB, MIB)
    assert seen["temp", "write"] >= MIB and seen["duration_limit"] >= 18
    assert not lun.result.stderr

    # The rule alone switches hints on for a disk that appears again; --undo removes it.
    switch = f"/sys/block/{lun.disk[5:]}/device/cdl_enable"
    # Debian 13's udevadm only says what it would write.
    event = rf"""udevadm test --action=add /sys/block/{lun.disk[5:]} 2>&1 |
        sed -n 's/.*skipping writing ATTR{{\(.*\)}}="\(.*\)".*/echo \2 >\1/p' | sh; cat {switch}"""
    assert guest.run(f"echo 0 >{switch}; {event}; dss-hint setup --undo {lun.disk} >&2; {event}"
                     ).stdout.split() == ["1", "0"]


@pytest.mark.parametrize("user", [None, "nobody"])
def test_hints_on_ranges(guest, hinted_lun, user):
    lun = hinted_lun
    assert ("session" if user else "SG_IO") in lun.status("/mnt/hints", user)["ranges"]["detail"]
    reads = "".join(f"; {READ}/mnt/hints/{name}" for name in "abc")
    seen = lun.arrivals("dss-hint file --class random5 /mnt/hints/b" + reads, user=user)
    assert (seen["random5", "read"], seen["range"]) == (MIB, 16)
    assert not lun.arrivals(f"dss-hint file --class none /mnt/hints/b; {READ}/mnt/hints/b",
                            user=user)["range"]


def test_hints_are_skipped_on_a_stock_lun(guest, hinted_lun, tmp_path):
    url = guest.target.add_lun(make_disk(tmp_path / "disk", "400M"))
    disk = guest.attach(url)
    result = guest.run(f"dss-hint setup {disk}; dss-hint file --class temp {disk} {disk}")
    assert result.stderr.count("not an iSCSI disk from tgt-dss") == 2 and not result.stdout
    wrong = guest.run(f"dss-hint file --class temp --url {guest.url(url)} /mnt/hints/a", status=1)
    assert "is not the LUN behind" in wrong.stderr
    guest.detach(disk)
