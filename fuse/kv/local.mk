libmount_a_SOURCES += \
	fuse/kv/conflicts.c \
	fuse/kv/draft.c \
	fuse/kv/folder.c \
	fuse/kv/key_file.c fuse/kv/key_file.h \
	fuse/kv/rename.c
