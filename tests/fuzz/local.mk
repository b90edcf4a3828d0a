EXTRA_DIST += tests/fuzz/corpus tests/fuzz/run

check_LIBRARIES += libfuzz.a
libfuzz_a_CFLAGS = $(TEST_CFLAGS)
libfuzz_a_SOURCES = \
	tests/fuzz/batches.c \
	tests/fuzz/cluster.c tests/fuzz/cluster.h \
	tests/fuzz/fuzz.c tests/fuzz/fuzz.h \
	tests/fuzz/mounting.c \
	tests/fuzz/peers.c \
	tests/fuzz/ruin.c \
	tests/fuzz/texts.c \
	tests/fuzz/urls.c
# Mount options are parsed by the command.
libfuzz_a_SOURCES += src/cli/command.c src/cli/mount_options.c

# The parsers of clients' tokens and URLs are part of the daemon.
FUZZ_DAEMON = $(filter-out %main.$(OBJEXT),$(replfsd_OBJECTS))
FUZZ_LIBS = libfuzz.a libsim.a $(FUZZ_DAEMON) $(replfsd_LDADD) $(CMOCKA_LIBS) -lm
FUZZ_NEEDS = libfuzz.a libsim.a $(FUZZ_DAEMON) $(replfsd_DEPENDENCIES)

check_PROGRAMS += tests/fuzz/replay_test
TESTS += tests/fuzz/replay_test
tests_fuzz_replay_test_CFLAGS = $(TEST_CFLAGS)
tests_fuzz_replay_test_LDADD = $(FUZZ_LIBS)
tests_fuzz_replay_test_DEPENDENCIES = $(FUZZ_NEEDS)

EXTRA_PROGRAMS += tests/fuzz/fuzzer
tests_fuzz_fuzzer_SOURCES = tests/fuzz/main.c
tests_fuzz_fuzzer_LDFLAGS = -fsanitize=fuzzer
tests_fuzz_fuzzer_LDADD = $(FUZZ_LIBS)
tests_fuzz_fuzzer_DEPENDENCIES = $(FUZZ_NEEDS)

FUZZ_SECONDS = 600

.PHONY: fuzz
fuzz:
	$(top_srcdir)/tests/fuzz/run build-fuzz $(FUZZ_SECONDS) $(FUZZ_TARGETS)
