libcore_a_SOURCES += \
	src/util/bytes.c src/util/bytes.h \
	src/util/crypto.c src/util/crypto.h \
	src/util/env.c src/util/env.h \
	src/util/error.c src/util/error.h \
	src/util/list.h \
	src/util/map.c src/util/map.h \
	src/util/memory.c src/util/memory.h \
	src/util/text.c src/util/text.h \
	src/util/units.c src/util/units.h \
	src/util/wait_group.c src/util/wait_group.h
