libcore_a_SOURCES += \
	src/queue/catch_up.c src/queue/catch_up.h \
	src/queue/choose.c src/queue/choose.h \
	src/queue/commit.c src/queue/commit.h \
	src/queue/contact.c src/queue/contact.h \
	src/queue/deliver.c \
	src/queue/directory.c \
	src/queue/failover.c src/queue/failover.h \
	src/queue/inbox.c src/queue/inbox.h \
	src/queue/lane.c src/queue/lane.h \
	src/queue/message.c src/queue/message.h \
	src/queue/place.c src/queue/place.h \
	src/queue/producer.c src/queue/producer.h \
	src/queue/pull.c src/queue/pull.h \
	src/queue/queue.c src/queue/queue.h \
	src/queue/rehome.c src/queue/rehome.h \
	src/queue/salvage.c src/queue/salvage.h \
	src/queue/settle.c src/queue/settle.h \
	src/store/queue_table.c src/store/queue_table.h
