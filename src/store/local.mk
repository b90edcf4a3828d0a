libcore_a_SOURCES += \
	src/store/connection.h \
	src/store/database.c \
	src/store/database.h \
	src/store/engine.h \
	src/store/files.c \
	src/store/files.h \
	src/store/invitation_table.c \
	src/store/invitation_table.h \
	src/store/page.h \
	src/store/registry_table.c \
	src/store/registry_table.h \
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
