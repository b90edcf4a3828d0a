libcore_a_SOURCES += \
	src/sync/compare.c src/sync/compare.h \
	src/sync/engine.h \
	src/sync/exchange.c src/sync/exchange.h \
	src/sync/frame.c src/sync/frame.h \
	src/sync/gossip.c src/sync/gossip.h \
	src/sync/partner.c src/sync/partner.h \
	src/sync/range.c \
	src/sync/session.c src/sync/session.h \
	src/sync/sweep.c \
	src/sync/topic.h \
	src/sync/turn.c src/sync/turn.h
