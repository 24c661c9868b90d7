#!/bin/sh
# Uses the installed packages, with no checkout at hand. scripts/check-install runs it as root in a
# fresh system and a network namespace of its own.
set -eu
cd "$(mktemp -d)"

for program in dssadm dss-hint dss-bench hyperion hyperion-capture; do
	"$program" --version
	test -f "/usr/share/bash-completion/completions/$program"
	ls /usr/share/man/man?/"$program".?.gz
done
test "$(stat -c %U:%G:%a /etc/hyperion/capture.conf)" = root:hyperion:640
test ! -e /etc/systemd/system/multi-user.target.wants/hyperion-capture.service

ip link set lo up
tgtd --foreground --iscsi portal=127.0.0.1:3260 &
tgtd=$!
trap 'kill -KILL $tgtd' EXIT
for _ in $(seq 300); do
	tgtadm --op show --mode system >/dev/null 2>&1 && break
	sleep 0.2
done

dssadm format ssd --size 64M
truncate --size 1G hdd
iqn=iqn.2026-12.org.example:installed
tgtadm --lld iscsi --op new --mode target --tid 1 --targetname $iqn
tgtadm --lld iscsi --op new --mode logicalunit --tid 1 --lun 1 \
	--bstype dss --backing-store "$PWD/hdd" --bsopts "cache=$PWD/ssd"
tgtadm --lld iscsi --op bind --mode target --tid 1 --initiator-address 127.0.0.1

# A pcap file of raw IP, with one UDP packet from each of 10.0.0.1 to 10.0.0.5.
{
	printf '\324\303\262\241\2\0\4\0\0\0\0\0\0\0\0\0\377\377\0\0\145\0\0\0'
	for host in 1 2 3 4 5; do
		printf '%b\0\0\140\0\0\0\0\34\0\0\0\34\0\0\0' "\\0$host"
		printf '\105\0\0\34\0\0\0\0\100\21\0\0\12\0\0%b\12\0\1\1\4\0\0\65\0\10\0\0' "\\0$host"
	done
} >five.pcap
volume=iscsi://127.0.0.1/$iqn/1
hyperion format --volume $volume
hyperion import --volume $volume five.pcap
test "$(hyperion query --volume $volume --count port 53)" = 5
test "$(hyperion query --volume $volume --count host 10.0.0.3)" = 1
dssadm stats ssd

for module in /usr/lib/postgresql/*/lib/pg_dss.so; do
	version=$(echo "$module" | cut -d / -f 5)
	pg_createcluster "$version" dss --start -o shared_preload_libraries=pg_dss
	su postgres -c "cd / && psql --cluster $version/dss -c 'CREATE EXTENSION pg_dss'"
	pg_dropcluster --stop "$version" dss
done
