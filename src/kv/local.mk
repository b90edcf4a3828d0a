libcore_a_SOURCES += src/cluster/courier.c src/cluster/courier.h
