# One non-recursive make. Each folder lists its own files in a local.mk.

AM_CPPFLAGS = -I$(top_srcdir) -D_GNU_SOURCE -DFUSE_USE_VERSION=314 \
	$(CORE_CFLAGS) $(FUSE_CFLAGS) $(CURL_CFLAGS) $(INIH_CFLAGS) $(EVENT_CFLAGS)
AM_CFLAGS = -std=gnu11 -pthread -Wall -Wextra -Wshadow -Wconversion -Wstrict-prototypes \
	-Wmissing-prototypes -Wold-style-definition -Wwrite-strings -Wformat=2 -Wvla -Wundef \
	-Wpointer-arith $(WERROR)
TEST_CFLAGS = -std=gnu11 -pthread -Wall $(CMOCKA_CFLAGS)
TEST_LIBS = libcore.a $(CORE_LIBS) $(CMOCKA_LIBS) -lm

ARFLAGS = cr
noinst_LIBRARIES = libcore.a
libcore_a_SOURCES =
bin_PROGRAMS =
check_PROGRAMS =
check_LIBRARIES =
EXTRA_PROGRAMS =
TESTS =
EXTRA_DIST = README.md .clang-format .clang-tidy .gitignore
CLEANFILES =

include src/util/local.mk
include src/node/local.mk
include src/store/local.mk
include src/cluster/local.mk
include src/sync/local.mk
include src/log/local.mk
include src/bundle/local.mk
include src/kv/local.mk
include src/queue/local.mk
include src/config/local.mk
include src/cli/local.mk
include fuse/local.mk
include daemon/local.mk
include tests/sim/local.mk
include tests/system/local.mk
include tests/fuzz/local.mk
include tests/bench/local.mk
include tests/bench/kv.mk
include tests/bench/queue.mk
include contrib/local.mk
include docs/local.mk

# Whole folders are distributed, so take out what a build or a run left in them.
dist-hook:
	chmod -R u+w $(distdir)
	find $(distdir) \( -name __pycache__ -o -name .deps -o -name .dirstamp -o -name '*.o' \
		-o -path '*/docs/man/*.[1-8]' \) -prune -exec rm -rf {} +

# For contrib/check, which runs the tests itself.
.PHONY: test-tools list-tests
test-tools: all $(filter-out $(TESTS),$(check_PROGRAMS))
list-tests:
	@printf '%s\n' $(TESTS)
