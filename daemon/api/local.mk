replfsd_SOURCES += \
	daemon/api/api.c daemon/api/api.h \
	daemon/api/bundles.c \
	daemon/api/directories.c \
	daemon/api/follow.c \
	daemon/api/heads.c \
	daemon/api/history.c \
	daemon/api/keys.c \
	daemon/api/kv.c \
	daemon/api/members.c \
	daemon/api/queue.c \
	daemon/api/record_json.c daemon/api/record_json.h \
	daemon/api/records.c \
	daemon/api/status.c \
	daemon/api/tables.h \
	daemon/api/task.c daemon/api/task.h \
	daemon/api/tokens.c daemon/api/tokens.h \
	daemon/api/verify.c
