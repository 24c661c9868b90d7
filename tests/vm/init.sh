#!/sbin/busybox sh
# The guest's first process. Its root is the host's, read-only, under a layer of RAM that starts
# with open-iscsi and udev in it. The kernel passes $shared and $address from its command line.
# shellcheck shell=dash disable=SC2154
set -e
export PATH=/usr/sbin:/usr/bin:/sbin:/bin

/sbin/busybox mkdir -p /bin /dev /proc /host /work /root
/sbin/busybox mount -t proc proc /proc
/sbin/busybox mount -t devtmpfs dev /dev
for applet in chroot ip mkdir mount rm stty; do
	/sbin/busybox ln -s /sbin/busybox /bin/$applet
done
# Built into some kernels, where modprobe does not find them.
modprobe -qa virtio_pci virtiofs || true
modprobe -a virtio_net virtio_rng overlay iscsi_tcp sd_mod

mount -t virtiofs host /host
mount -t overlay -o lowerdir=/host,upperdir=/upper,workdir=/work root /root
mount --bind "/host$shared" "/root$shared"
mount -t proc proc /root/proc
mount -t sysfs sys /root/sys
mount -t devtmpfs dev /root/dev
mkdir -p /root/dev/shm
mount -t tmpfs shm /root/dev/shm
mount -t tmpfs -o mode=755 run /root/run
mkdir -p /root/run/lock
busybox ln -s /proc/self/fd /root/dev/fd
ip link set lo up
ip address add "$address" dev eth0
ip link set eth0 up

echo InitiatorName=iqn.2026-01.org.tgt-dss:guest >/root/etc/iscsi/initiatorname.iscsi
# A busy host stalls the guest, which must not take that for a dead target.
printf '%s\n' 'node.conn[0].timeo.noop_out_interval = 0' 'node.conn[0].timeo.noop_out_timeout = 0' \
	'node.conn[0].timeo.login_timeout = 60' 'node.session.timeo.replacement_timeout = 300' \
	>/root/etc/iscsi/iscsid.conf
chroot /root iscsid

# The host names a script on the second serial port, and gets its exit status back.
exec </dev/ttyS1 >/dev/ttyS1
stty raw -echo
echo ready 0
while read -r job; do
	(
		status=0
		chroot /root bash "$shared/$job" </dev/null >"/host$shared/$job.out" \
			2>"/host$shared/$job.err" || status=$?
		echo "$job $status"
	) &
done
