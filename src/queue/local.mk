libcore_a_SOURCES += \
	src/queue/catch_up.c src/queue/catch_up.h \
	src/queue/choose.c src/queue/choose.h \
	src/queue/commit.c src/queue/commit.h \
	src/queue/contact.c src/queue/contact.h \
	src/queue/deliver.c \
	src/queue/directory.c \
	src/queue/failover.c src/queue/failover.h \
	src/queue/inbox.c src/queue/inbox.h \
	src/queue/lane.c src/queue/lane.h \
	src/queue/message.c src/queue/message.h \
	src/queue/place.c src/queue/place.h \
	src/queue/producer.c src/queue/producer.h \
	src/queue/pull.c src/queue/pull.h \
	src/queue/queue.c src/queue/queue.h \
	src/queue/rehome.c src/queue/rehome.h \
	src/queue/salvage.c src/queue/salvage.h \
	src/queue/settle.c src/queue/settle.h \
	src/queue/verify.c src/queue/verify.h \
	src/store/queue_table.c src/store/queue_table.h

QUEUE_RIG = tests/sim/queue_rig.c tests/sim/queue_rig.h

check_PROGRAMS += tests/sim/queue_test
TESTS += tests/sim/queue_test
tests_sim_queue_test_CFLAGS = $(TEST_CFLAGS)
tests_sim_queue_test_SOURCES = tests/sim/queue_test.c $(QUEUE_RIG)
tests_sim_queue_test_LDADD = $(SIM_LIBS)

check_PROGRAMS += tests/sim/queue_failover_test
TESTS += tests/sim/queue_failover_test
tests_sim_queue_failover_test_CFLAGS = $(TEST_CFLAGS)
tests_sim_queue_failover_test_SOURCES = tests/sim/queue_failover_test.c $(QUEUE_RIG)
tests_sim_queue_failover_test_LDADD = $(SIM_LIBS)

check_PROGRAMS += tests/sim/queue_chaos_test
TESTS += tests/sim/queue_chaos_test
tests_sim_queue_chaos_test_CFLAGS = $(TEST_CFLAGS)
tests_sim_queue_chaos_test_SOURCES = tests/sim/queue_chaos_test.c $(QUEUE_RIG)
tests_sim_queue_chaos_test_LDADD = $(SIM_LIBS)

check_PROGRAMS += tests/unit/queue_message_test
TESTS += tests/unit/queue_message_test
tests_unit_queue_message_test_CFLAGS = $(TEST_CFLAGS)
tests_unit_queue_message_test_LDADD = $(TEST_LIBS)
