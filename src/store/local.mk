libcore_a_SOURCES += \
	src/store/connection.h \
	src/store/database.c \
	src/store/database.h \
	src/store/engine.h \
	src/store/files.c \
	src/store/files.h \
	src/store/invitation_table.c \
	src/store/invitation_table.h \
	src/store/memo.c src/store/memo.h \
	src/store/page.h \
	src/store/registry_table.c \
	src/store/registry_table.h \
	src/store/rebuild.c src/store/rebuild.h \
	src/store/remains.c src/store/remains.h \
	src/store/ruin.c src/store/ruin.h \
	src/store/schema.c \
	src/store/schema.h \
	src/store/sql.c \
	src/store/sql.h \
	src/store/store.c \
	src/store/store.h \
	src/store/upkeep.c \
	src/store/vfs.c \
	src/store/vfs.h \
	src/store/wal.c \
	src/store/wal.h

check_LIBRARIES += libstorerig.a
libstorerig_a_SOURCES = \
	tests/unit/fault_disk.c tests/unit/fault_disk.h \
	tests/unit/store_rig.c tests/unit/store_rig.h
libstorerig_a_CFLAGS = $(TEST_CFLAGS)

check_PROGRAMS += tests/unit/store_test
TESTS += tests/unit/store_test
tests_unit_store_test_CFLAGS = $(TEST_CFLAGS)
tests_unit_store_test_LDADD = libstorerig.a $(TEST_LIBS)

check_PROGRAMS += tests/unit/store_fault_test
TESTS += tests/unit/store_fault_test
tests_unit_store_fault_test_CFLAGS = $(TEST_CFLAGS)
tests_unit_store_fault_test_LDADD = libstorerig.a $(TEST_LIBS)

check_PROGRAMS += tests/unit/store_damage_test
TESTS += tests/unit/store_damage_test
tests_unit_store_damage_test_CFLAGS = $(TEST_CFLAGS)
tests_unit_store_damage_test_LDADD = libstorerig.a $(TEST_LIBS)
