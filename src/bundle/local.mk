libcore_a_SOURCES += \
	src/bundle/bundle.c src/bundle/bundle.h \
	src/bundle/check.c \
	src/bundle/log_check.c src/bundle/log_check.h
