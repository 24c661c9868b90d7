AC_INIT([tgt-dss], [1.1.0])
AC_CONFIG_AUX_DIR([build-aux])
AC_CONFIG_MACRO_DIRS([m4])
AC_CONFIG_HEADERS([config.h])
AM_INIT_AUTOMAKE([foreign subdir-objects tar-ustar -Wall -Wno-portability])
AM_SILENT_RULES([yes])

AC_PROG_CC
AC_SYS_LARGEFILE
AM_PROG_AR
LT_INIT([disable-static])
PKG_PROG_PKG_CONFIG
PKG_INSTALLDIR

DSS_COMPILER_FLAGS
DSS_TGT_SOURCE

PKG_CHECK_MODULES([BLKID], [blkid])
PKG_CHECK_MODULES([CAP], [libcap])
PKG_CHECK_MODULES([INIH], [inih])
PKG_CHECK_MODULES([ISCSI], [libiscsi])
PKG_CHECK_EXISTS([libiscsi < 1.20],
  [AC_DEFINE([ISCSI_MISNUMBERS_KEEP_ALIVES], [1], [libiscsi needs libdss's help with keep-alives.])])
PKG_CHECK_MODULES([JANSSON], [jansson])
PKG_CHECK_MODULES([NETTLE], [nettle])
PKG_CHECK_MODULES([PCAP], [libpcap])
PKG_CHECK_MODULES([URING], [liburing >= 2.3])
PKG_CHECK_MODULES([XXHASH], [libxxhash >= 0.8])
PKG_CHECK_MODULES([ZLIB], [zlib])
PKG_CHECK_MODULES([ZSTD], [libzstd])

DSS_OPTIONAL_PART([ceph], [Ceph images as disks],
  [AC_CHECK_HEADER([rbd/librbd.h], [], [AC_MSG_ERROR([install librbd-dev or pass --disable-ceph])])])
DSS_OPTIONAL_PART([cluster], [queries across monitors], [PKG_CHECK_MODULES([NATS], [libnats])])
DSS_OPTIONAL_PART([web], [the HTTP API and web page],
	[PKG_CHECK_MODULES([MHD], [libmicrohttpd gnutls])])
DSS_OPTIONAL_PART([postgres], [the pg_dss extension], [DSS_POSTGRES])

# Only the tests need these.
PKG_CHECK_MODULES([CHECK], [check], [have_check=yes], [have_check=no])
AM_CONDITIONAL([HAVE_CHECK], [test "$have_check" = yes])
PKG_CHECK_MODULES([FUSE], [fuse3], [have_fuse=yes], [have_fuse=no])
AM_CONDITIONAL([HAVE_FUSE], [test "$have_fuse" = yes])

AC_CONFIG_FILES([Makefile initiator-tools/libdss/libdss.pc])
AC_OUTPUT
