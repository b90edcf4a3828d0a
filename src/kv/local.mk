libcore_a_SOURCES += \
	src/kv/census.c \
	src/kv/clock.c \
	src/kv/damage.c \
	src/kv/directory.c \
	src/kv/export.c \
	src/kv/get.c \
	src/kv/get.h \
	src/kv/handoff.c \
	src/kv/key.c \
	src/kv/kv.h \
	src/kv/list.c \
	src/kv/loan.c \
	src/kv/loan.h \
	src/kv/placement.c \
	src/kv/put.c \
	src/kv/record.c \
	src/kv/record.h \
	src/kv/replica.c \
	src/kv/replica.h \
	src/kv/serve.c \
	src/kv/serve.h \
	src/kv/service.c \
	src/kv/spread.c \
	src/kv/spread.h \
	src/kv/state.h \
	src/kv/sweep.c \
	src/kv/topic.c \
	src/kv/wait.c \
	src/kv/wait.h \
	src/store/kv_table.c \
	src/store/kv_table.h

