libcore_a_SOURCES += \
	src/cluster/policy.c src/cluster/policy.h
