libcore_a_SOURCES += \
	src/bundle/bundle.c src/bundle/bundle.h \
	src/bundle/check.c \
	src/bundle/log_check.c src/bundle/log_check.h

check_PROGRAMS += tests/sim/verify_test
TESTS += tests/sim/verify_test
tests_sim_verify_test_CFLAGS = $(TEST_CFLAGS)
tests_sim_verify_test_LDADD = $(SIM_LIBS)
