noinst_LIBRARIES += libmount.a
libmount_a_SOURCES = \
	fuse/device.c \
	fuse/handle.c \
	fuse/inode.c fuse/inode.h \
	fuse/listing.c fuse/listing.h \
	fuse/mount.c fuse/mount.h \
	fuse/names.c \
	fuse/operations.c \
	fuse/reply.c \
	fuse/request.c fuse/request.h \
	fuse/root.c fuse/root.h \
	fuse/session.h \
	fuse/slots.c fuse/slots.h \
	fuse/text_file.c fuse/text_file.h

libmount_a_SOURCES += \
	fuse/log/branches.c \
	fuse/log/checkpoints.c \
	fuse/log/excerpt.c \
	fuse/log/file.c fuse/log/file.h \
	fuse/log/folder.c \
	fuse/log/follow.c \
	fuse/log/reading.c fuse/log/reading.h \
	fuse/log/records.c \
	fuse/log/scope.c fuse/log/scope.h \
	fuse/log/status.c \
	fuse/log/tail.c \
	fuse/log/task.c fuse/log/task.h

libmount_a_SOURCES += \
	fuse/queue/append.c \
	fuse/queue/inbox.c \
	fuse/queue/shelf.c \
	fuse/queue/top.c fuse/queue/top.h

include fuse/kv/local.mk
