libcore_a_SOURCES += \
	src/cluster/cluster.h \
	src/cluster/collection.c src/cluster/collection.h \
	src/cluster/courier.c src/cluster/courier.h \
	src/cluster/identity.c \
	src/cluster/invitation.c \
	src/cluster/join.c \
	src/cluster/leave.c \
	src/cluster/liveness.c \
	src/cluster/member_entry.c \
	src/cluster/members.c \
	src/cluster/membership.h \
	src/cluster/net.c src/cluster/net.h \
	src/cluster/policy.c src/cluster/policy.h \
	src/cluster/private.h \
	src/cluster/registry.c src/cluster/registry.h \
	src/cluster/registry_private.h \
	src/cluster/registry_spread.c \
	src/cluster/relay.c \
	src/cluster/relay_poll.c \
	src/cluster/report.c \
	src/cluster/ring.c \
	src/cluster/token.c src/cluster/token.h

check_PROGRAMS += tests/unit/units_test
TESTS += tests/unit/units_test
tests_unit_units_test_CFLAGS = $(TEST_CFLAGS)
tests_unit_units_test_LDADD = $(TEST_LIBS)

check_PROGRAMS += tests/unit/policy_test
TESTS += tests/unit/policy_test
tests_unit_policy_test_CFLAGS = $(TEST_CFLAGS)
tests_unit_policy_test_LDADD = $(TEST_LIBS)

check_PROGRAMS += tests/unit/ring_test
TESTS += tests/unit/ring_test
tests_unit_ring_test_CFLAGS = $(TEST_CFLAGS)
tests_unit_ring_test_LDADD = $(TEST_LIBS)

check_PROGRAMS += tests/unit/invitation_token_test
TESTS += tests/unit/invitation_token_test
tests_unit_invitation_token_test_CFLAGS = $(TEST_CFLAGS)
tests_unit_invitation_token_test_LDADD = $(TEST_LIBS)

check_PROGRAMS += tests/sim/peer_states_test
TESTS += tests/sim/peer_states_test
tests_sim_peer_states_test_SOURCES = tests/sim/peer_states_test.c tests/sim/cluster_checks.h
tests_sim_peer_states_test_CFLAGS = $(TEST_CFLAGS)
tests_sim_peer_states_test_LDADD = $(SIM_LIBS)

check_PROGRAMS += tests/sim/membership_test
TESTS += tests/sim/membership_test
tests_sim_membership_test_SOURCES = tests/sim/membership_test.c tests/sim/cluster_checks.h
tests_sim_membership_test_CFLAGS = $(TEST_CFLAGS)
tests_sim_membership_test_LDADD = $(SIM_LIBS)
