EXTRA_DIST += tests/bench/queues.py
BENCH_DRIVERS += tests/bench/queue_load
EXTRA_PROGRAMS += tests/bench/queue_load
tests_bench_queue_load_LDADD = libcore.a $(CORE_LIBS) -lnats
