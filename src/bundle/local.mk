libcore_a_SOURCES += \
	src/bundle/bundle.c src/bundle/bundle.h
