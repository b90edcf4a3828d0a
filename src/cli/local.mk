bin_PROGRAMS += replfs
replfs_SOURCES = \
	src/cli/bundle_input.c src/cli/bundle_input.h \
	src/cli/checkpoint.c \
	src/cli/client.c src/cli/client.h \
	src/cli/command.c src/cli/command.h \
	src/cli/consumer.c src/cli/consumer.h \
	src/cli/create.c \
	src/cli/destroy.c \
	src/cli/export.c \
	src/cli/forward.c \
	src/cli/graph.c \
	src/cli/help.c src/cli/help.h \
	src/cli/import.c \
	src/cli/invite.c \
	src/cli/join.c \
	src/cli/key.c \
	src/cli/launch.c src/cli/launch.h \
	src/cli/leave.c \
	src/cli/main.c \
	src/cli/merge.c \
	src/cli/mount.c src/cli/mount.h \
	src/cli/mount_options.c src/cli/mount_options.h \
	src/cli/mount_point.c src/cli/mount_point.h \
	src/cli/output.c src/cli/output.h \
	src/cli/peers.c src/cli/peers.h \
	src/cli/remove.c \
	src/cli/restart.c src/cli/restart.h \
	src/cli/start.c \
	src/cli/status.c \
	src/cli/stop.c \
	src/cli/sync.c \
	src/cli/table.c src/cli/table.h \
	src/cli/token.c \
	src/cli/unmount.c \
	src/cli/verbs.h \
	src/cli/verify.c \
	src/cli/where.c
replfs_LDADD = libconfig.a libcore.a $(FUSE_LIBS) $(CURL_LIBS) $(INIH_LIBS) $(CORE_LIBS) -lm
replfs_CPPFLAGS = $(AM_CPPFLAGS) -DBINDIR='"$(bindir)"' -DSBINDIR='"$(sbindir)"'
