libcore_a_SOURCES += \
	src/node/directory.c src/node/directory.h \
	src/node/node.c src/node/node.h \
	src/node/recovery.c src/node/recovery.h
