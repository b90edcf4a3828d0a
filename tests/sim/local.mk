# A simulation test is tests/sim/NAME_test.c, linked with $(SIM_LIBS).
SIM_LIBS = libsim.a $(TEST_LIBS)
SIM_SIGNATURES = -Wl,--wrap=signature_valid -Wl,--undefined=__wrap_signature_valid

check_LIBRARIES += libsim.a
libsim_a_CFLAGS = $(TEST_CFLAGS)
libsim_a_SOURCES = \
	tests/sim/faults.c \
	tests/sim/forge.c tests/sim/forge.h \
	tests/sim/logs.c tests/sim/logs.h \
	tests/sim/machine.c \
	tests/sim/meeting.c tests/sim/meeting.h \
	tests/sim/members.c \
	tests/sim/network.c \
	tests/sim/recovery.c tests/sim/recovery.h \
	tests/sim/report.c \
	tests/sim/signatures.c \
	tests/sim/sim.h \
	tests/sim/views.c tests/sim/views.h \
	tests/sim/world.c tests/sim/world.h

check_PROGRAMS += tests/sim/gossip_test
TESTS += tests/sim/gossip_test
tests_sim_gossip_test_SOURCES = tests/sim/gossip_test.c tests/sim/toy.c tests/sim/toy.h
tests_sim_gossip_test_CFLAGS = $(TEST_CFLAGS)
tests_sim_gossip_test_LDADD = $(SIM_LIBS)

check_PROGRAMS += tests/sim/logs_test
TESTS += tests/sim/logs_test
tests_sim_logs_test_SOURCES = \
	tests/sim/arrival.c \
	tests/sim/ledger.c tests/sim/ledger.h \
	tests/sim/logs_test.c \
	tests/sim/voyage.c tests/sim/voyage.h
tests_sim_logs_test_CFLAGS = $(TEST_CFLAGS)
tests_sim_logs_test_LDFLAGS = $(SIM_SIGNATURES) -Wl,--wrap=batch_verify
tests_sim_logs_test_LDADD = $(SIM_LIBS)

check_PROGRAMS += tests/sim/reconcile_test
TESTS += tests/sim/reconcile_test
tests_sim_reconcile_test_CFLAGS = $(TEST_CFLAGS)
tests_sim_reconcile_test_LDADD = $(SIM_LIBS)

check_PROGRAMS += tests/sim/trees_test
TESTS += tests/sim/trees_test
tests_sim_trees_test_CFLAGS = $(TEST_CFLAGS)
tests_sim_trees_test_LDFLAGS = $(SIM_SIGNATURES)
tests_sim_trees_test_LDADD = $(SIM_LIBS)
