"""dss-hint on less usual set-ups, which need trying on only one kernel."""
from support.environment import wait_until
from vm.hint_cases import MIB, READ
from vm.hinted_lun import HintedLun


def test_hints_with_chap_and_large_sectors(guest, tmp_path):
    tid = guest.target.add_target("iqn.2026-01.org.tgt-dss:chap", "iqn.2026-01.org.tgt-dss:guest")
    guest.target.require_chap("me", "open-sesame-1", tid=tid)
    lun = HintedLun(guest, tmp_path, ("me", "open-sesame-1"), tid=tid, sector_size=4096,
                    options="duration_limits=off")
    status = lun.status(lun.disk, "nobody")
    assert "CHAP" in status["ranges"]["detail"]
    assert "duration_limits=off" in status["per_request"]["detail"]
    url = guest.url(lun.url).replace("//", "//me%open-sesame-1@")
    guest.run(f"mkfs.ext4 -q {lun.disk}; mkdir -p /mnt/chap; mount {lun.disk} /mnt/chap; "
              "head -c 1M /dev/zero >/mnt/chap/a")
    seen = lun.arrivals(f"dss-hint file --class random1 --url {url} /mnt/chap/a; {READ}/mnt/chap/a",
                        user="nobody")
    assert seen["random1", "read"] == MIB
    guest.run("umount /mnt/chap")

    # One URL's account serves for a second LUN, and publishing by hand stands in for udev.
    (tmp_path / "second").mkdir()
    second = HintedLun(guest, tmp_path / "second", tid=tid, sector_size=4096)
    guest.load("dm_mod")
    guest.run(f"""
        dmsetup create --noudevsync pair --table '0 4096 striped 2 64 {lun.disk} 0 {second.disk} 0'
        dmsetup mknodes; chmod a+r /dev/mapper/pair; dss-hint publish""")
    seen = second.arrivals(f"dss-hint file --class random2 --url {url} /dev/mapper/pair; "
                           f"{READ}/dev/mapper/pair", user="nobody")
    assert seen["random2", "read"] == MIB
    guest.run("dmsetup remove --noudevsync pair")


def test_status_answers_while_the_target_is_down(guest, tmp_path):
    lun = HintedLun(guest, tmp_path)
    guest.run(f"dss-hint setup {lun.disk}")

    def state():
        return guest.run(f"cat /sys/block/{lun.disk[5:]}/device/state").stdout.strip()

    guest.target.kill()
    try:
        wait_until(lambda: state() != "running", "the kernel to notice")
        status = lun.status(lun.disk)
    finally:
        guest.target.start()
    for route in status["per_request"], status["ranges"]:
        assert not route["works"] and "every path" in route["detail"]
    wait_until(lambda: state() == "running", "the kernel to log in again")


def test_hints_through_device_mapper(guest, tmp_path):
    lun = HintedLun(guest, tmp_path)
    volume = "/dev/mapper/volume"
    guest.run(f"printf 'n\\np\\n1\\n2048\\n\\nw\\n' | busybox fdisk -u {lun.disk}")
    guest.load("dm_mod")
    seen = lun.arrivals(f"""
        dmsetup create --noudevsync volume --table '0 8192 linear {lun.disk}1 2048'
        dmsetup mknodes
        dss-hint setup {volume}
        dss-hint run --class random3 {READ}{volume}""")
    assert seen["random3", "read"] == 4 * MIB
    seen = lun.arrivals(f"dss-hint file --class random1 {volume}; "
                        f"{READ}{lun.disk} skip=32 count=64")
    assert seen["random1", "read"] == 4 * MIB
    guest.run(f"dss-hint setup --undo {volume}; dmsetup remove --noudevsync volume")
