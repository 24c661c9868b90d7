# One make for the whole tree. Each folder lists its libraries, programs and tests in a fragment.
ACLOCAL_AMFLAGS = -I m4
AM_CPPFLAGS = -D_GNU_SOURCE -include config.h -I$(top_srcdir)
AM_CFLAGS = -std=gnu11 -pthread $(WARNING_CFLAGS) $(SANITIZER_CFLAGS)
AM_DISTCHECK_CONFIGURE_FLAGS = --with-tgt-source=$(TGT_SOURCE)

bin_PROGRAMS =
lib_LTLIBRARIES =
noinst_LTLIBRARIES =
include_HEADERS =
dist_man_MANS =
pkgconfig_DATA =
BUILT_SOURCES =
CLEANFILES = $(EXTRA_PROGRAMS) $(EXTRA_LTLIBRARIES)
EXTRA_DIST = run scripts .ci .clang-format .clang-tidy .flake8

completiondir = $(datadir)/bash-completion/completions
dist_completion_DATA =
exampledir = $(docdir)/examples
dist_example_DATA =

# Built on demand only: Check programs, helpers for system tests and benchmarks, libFuzzer targets.
unit_tests =
test_tools =
fuzz_targets =
EXTRA_PROGRAMS = $(unit_tests) $(test_tools) $(fuzz_targets)
EXTRA_LTLIBRARIES =
UNIT_LIBS = tests/support/libunit.la $(CHECK_LIBS)
FUZZ_LINK_FLAGS = -fsanitize=fuzzer

include common/common.am
include classifier/classifier.am
include classifier/plan.am
include backing/policy/policy.am
include backing/backing.am
include backing/io/ceph.am
include target/target.am
include target/dssadm/advise/advise.am
include initiator-tools/initiator.am
include initiator-tools/postgres/postgres.am
include capture/streamfs/streamfs.am
include capture/packet/packet.am
include capture/names/names.am
include capture/index/index.am
include capture/flows/flows.am
include capture/writer/writer.am
include capture/expression/expression.am
include capture/query/query.am
include capture/conversation/conversation.am
include capture/control/control.am
include capture/check/check.am
include capture/cluster/cluster.am
include capture/web/web.am
include capture/hyperion/hyperion.am
include capture/daemon/daemon.am
include capture/extcap/extcap.am
include tests/support/support.am
include tests/engine/engine.am
include tests/model/model.am
include tests/vm/vm.am
include tests/policy/policy.am

unit-tests: $(BUILT_SOURCES) $(unit_tests)
test-tools: $(BUILT_SOURCES) $(test_tools)
fuzzers: $(BUILT_SOURCES) $(fuzz_targets)

if HAVE_CHECK
check-local: unit-tests
	@scratch=$$(mktemp -d) && trap 'rm -rf "$$scratch"' EXIT && cd "$$scratch" && \
		for test in $(unit_tests); do $(abs_builddir)/$$test || exit 1; done
endif

# EXTRA_DIST would also take whatever has been built in folders of the same names.
dist-hook:
	[ ! -f $(srcdir)/configure.generated ] || cp -p $(srcdir)/configure.generated $(distdir)
	cd $(srcdir) && find debian doc tests -type f ! -path '*/.*' ! -path '*/__pycache__/*' \
		! -path 'tests/bin/*' ! -name '*.o' ! -name '*.l[oa]' ! -name '*_test' ! -name '*_fuzz' | \
		tar -cf - -T - | (cd $(abs_builddir) && tar -xf - --skip-old-files -C $(distdir))

print-lint-flags: $(BUILT_SOURCES)
	@echo -std=gnu11 -D_GNU_SOURCE -include config.h -I$(abs_top_builddir) -I$(abs_top_srcdir) \
		-I$(abs_top_srcdir)/initiator-tools/libdss \
		-isystem $(TGT_SOURCE)/usr -isystem $(PG_INCLUDEDIR) $(FUSE_CFLAGS) $(BLKID_CFLAGS)

.PHONY: unit-tests test-tools fuzzers print-lint-flags
