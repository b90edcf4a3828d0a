# `make bench` runs every executable tests/bench/*.py. BENCH=NAME picks some, and BENCH_FLAGS are
# passed on, such as --quick. A driver in C goes in both BENCH_DRIVERS and EXTRA_PROGRAMS.
BENCH_DRIVERS =
CLEANFILES += $(BENCH_DRIVERS)
EXTRA_DIST += tests/bench/harness.py

.PHONY: bench
bench: all
	$(top_srcdir)/contrib/install-packages --bench
	$(MAKE) $(AM_MAKEFLAGS) libcore.a $(BENCH_DRIVERS)
	@names='$(BENCH)'; failed=; \
	test -n "$$names" || for file in $(top_srcdir)/tests/bench/*.py; do \
		test ! -x "$$file" || names="$$names $$(basename "$$file" .py)"; \
	done; \
	for name in $$names; do \
		REPLFS_BUILD='$(abs_top_builddir)' PYTHONDONTWRITEBYTECODE=1 \
			$(top_srcdir)/tests/bench/$$name.py $(BENCH_FLAGS) || failed="$$failed $$name"; \
	done; \
	test -z "$$failed" || { echo "benchmarks that failed:$$failed" >&2; exit 1; }

EXTRA_DIST += tests/bench/brokers.py tests/bench/growth.py tests/bench/inputs.py \
	tests/bench/rivals.py
BENCH_DRIVERS += tests/bench/send tests/bench/nothing
EXTRA_PROGRAMS += tests/bench/send tests/bench/nothing
tests_bench_send_SOURCES = \
	tests/bench/records/main.c \
	tests/bench/records/mount.c \
	tests/bench/records/nats.c \
	tests/bench/records/records.h \
	tests/bench/records/redis.c
tests_bench_send_CFLAGS = $(TEST_CFLAGS)
tests_bench_send_LDADD = libcore.a -lnats -lhiredis
tests_bench_nothing_CFLAGS = $(TEST_CFLAGS)
tests_bench_nothing_LDADD = $(FUSE_LIBS)
EXTRA_DIST += tests/bench/gossip.py
BENCH_DRIVERS += tests/bench/camera tests/bench/recovery
EXTRA_PROGRAMS += tests/bench/camera tests/bench/recovery
tests_bench_camera_CFLAGS = $(TEST_CFLAGS)
tests_bench_camera_LDADD = $(SIM_LIBS)
tests_bench_recovery_CFLAGS = $(TEST_CFLAGS)
tests_bench_recovery_LDADD = $(SIM_LIBS)
