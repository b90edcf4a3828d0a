libcore_a_SOURCES += \
	src/node/directory.h \
	src/node/node.h
