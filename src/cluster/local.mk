libcore_a_SOURCES += \
	src/cluster/cluster.h \
	src/cluster/collection.c src/cluster/collection.h \
	src/cluster/identity.c \
	src/cluster/invitation.c \
	src/cluster/join.c \
	src/cluster/leave.c \
	src/cluster/liveness.c \
	src/cluster/member_entry.c \
	src/cluster/members.c \
	src/cluster/membership.h \
	src/cluster/net.c src/cluster/net.h \
	src/cluster/policy.c src/cluster/policy.h \
	src/cluster/private.h \
	src/cluster/registry.c src/cluster/registry.h \
	src/cluster/registry_private.h \
	src/cluster/registry_spread.c \
	src/cluster/relay.c \
	src/cluster/relay_poll.c \
	src/cluster/report.c \
	src/cluster/ring.c \
	src/cluster/token.c src/cluster/token.h
