# What replfs and replfsd share outside the core: settings and the files of a store.
noinst_LIBRARIES += libconfig.a
libconfig_a_SOURCES = \
	src/config/endpoint.c src/config/endpoint.h \
	src/config/file.c src/config/file.h \
	src/config/handover.c src/config/handover.h \
	src/config/mount_table.c src/config/mount_table.h \
	src/config/settings.c src/config/settings_file.c src/config/settings.h \
	src/config/store_path.c src/config/store_path.h

check_PROGRAMS += tests/unit/settings_test
TESTS += tests/unit/settings_test
tests_unit_settings_test_CFLAGS = $(TEST_CFLAGS)
tests_unit_settings_test_LDADD = libconfig.a $(TEST_LIBS) $(INIH_LIBS)
