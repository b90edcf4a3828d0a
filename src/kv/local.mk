libcore_a_SOURCES += \
	src/kv/ask.c \
	src/kv/ask.h \
	src/kv/cache.c \
	src/kv/cache.h \
	src/kv/census.c \
	src/kv/clock.c \
	src/kv/damage.c \
	src/kv/directory.c \
	src/kv/export.c \
	src/kv/get.c \
	src/kv/get.h \
	src/kv/handoff.c \
	src/kv/key.c \
	src/kv/kv.h \
	src/kv/list.c \
	src/kv/loan.c \
	src/kv/loan.h \
	src/kv/placement.c \
	src/kv/put.c \
	src/kv/record.c \
	src/kv/record.h \
	src/kv/replica.c \
	src/kv/replica.h \
	src/kv/serve.c \
	src/kv/serve.h \
	src/kv/service.c \
	src/kv/spread.c \
	src/kv/spread.h \
	src/kv/state.h \
	src/kv/sweep.c \
	src/kv/topic.c \
	src/kv/wait.c \
	src/kv/wait.h \
	src/store/kv_table.c \
	src/store/kv_table.h


check_PROGRAMS += tests/unit/kv_record_test
TESTS += tests/unit/kv_record_test
tests_unit_kv_record_test_CFLAGS = $(TEST_CFLAGS)
tests_unit_kv_record_test_LDADD = $(TEST_LIBS)

check_LIBRARIES += libkvrig.a
libkvrig_a_SOURCES = tests/sim/kv_rig.c tests/sim/kv_rig.h
libkvrig_a_CFLAGS = $(TEST_CFLAGS)

check_PROGRAMS += tests/sim/kv_test
TESTS += tests/sim/kv_test
tests_sim_kv_test_CFLAGS = $(TEST_CFLAGS)
tests_sim_kv_test_LDADD = libkvrig.a $(SIM_LIBS)

check_PROGRAMS += tests/sim/kv_upkeep_test
TESTS += tests/sim/kv_upkeep_test
tests_sim_kv_upkeep_test_CFLAGS = $(TEST_CFLAGS)
tests_sim_kv_upkeep_test_LDADD = libkvrig.a $(SIM_LIBS)

check_PROGRAMS += tests/sim/kv_faults_test
TESTS += tests/sim/kv_faults_test
tests_sim_kv_faults_test_CFLAGS = $(TEST_CFLAGS)
tests_sim_kv_faults_test_LDFLAGS = -Wl,--wrap=kv_record_write
tests_sim_kv_faults_test_LDADD = libkvrig.a $(SIM_LIBS)
