EXTRA_DIST += tests/bench/kv.py
BENCH_DRIVERS += tests/bench/kv_load tests/bench/kv_ring
EXTRA_PROGRAMS += tests/bench/kv_load tests/bench/kv_ring

tests_bench_kv_load_SOURCES = tests/bench/kv_load.c tests/bench/kv_load.h tests/bench/kv_protocols.c
tests_bench_kv_load_LDADD = libcore.a $(CORE_LIBS) -lssl -lnghttp2

tests_bench_kv_ring_CFLAGS = $(TEST_CFLAGS)
tests_bench_kv_ring_LDADD = libkvrig.a $(SIM_LIBS)
