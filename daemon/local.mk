# The loop and the HTTP transport, which know nothing of routes or mounts.
noinst_LIBRARIES += libtransport.a
libtransport_a_SOURCES = \
	daemon/certificate.c daemon/certificate.h \
	daemon/connection.c daemon/connection_reply.c \
	daemon/heap.c daemon/heap.h \
	daemon/journal.c daemon/journal.h \
	daemon/listener.c daemon/listener.h \
	daemon/loop.c daemon/loop.h \
	daemon/peer_client.c daemon/peer_client.h \
	daemon/refusal.c daemon/refusal.h \
	daemon/server.c daemon/server.h daemon/server_private.h \
	daemon/tls.c daemon/tls.h \
	daemon/transfers.c daemon/transfers.h \
	daemon/workers.c daemon/workers.h
TRANSPORT_LIBS = $(CURL_LIBS) $(EVENT_LIBS) $(INIH_LIBS)

bin_PROGRAMS += replfsd
replfsd_SOURCES = \
	daemon/daemon.c daemon/daemon.h \
	daemon/http.c daemon/http_route.c daemon/http.h daemon/http_private.h \
	daemon/identity.c daemon/identity.h \
	daemon/lifecycle.c daemon/lifecycle.h \
	daemon/main.c \
	daemon/metrics.c daemon/metrics.h \
	daemon/mounts.c daemon/mounts.h \
	daemon/options.c daemon/options.h \
	daemon/peer_server.c daemon/peer_server.h \
	daemon/ports.c daemon/ports.h \
	daemon/routes.h \
	daemon/supervisor.c daemon/supervisor.h \
	daemon/url.c daemon/url.h
replfsd_LDADD = libtransport.a libmount.a libconfig.a libcore.a \
	$(FUSE_LIBS) $(TRANSPORT_LIBS) $(CORE_LIBS) -lm

include daemon/api/local.mk

TRANSPORT_RIG = tests/unit/transport_rig.c tests/unit/transport_rig.h

check_PROGRAMS += tests/unit/peer_client_test
TESTS += tests/unit/peer_client_test
tests_unit_peer_client_test_SOURCES = tests/unit/peer_client_test.c $(TRANSPORT_RIG)
tests_unit_peer_client_test_CFLAGS = $(TEST_CFLAGS)
tests_unit_peer_client_test_LDADD = libtransport.a libconfig.a $(TEST_LIBS) $(TRANSPORT_LIBS)

check_PROGRAMS += tests/unit/server_test
TESTS += tests/unit/server_test
tests_unit_server_test_SOURCES = tests/unit/server_test.c $(TRANSPORT_RIG)
tests_unit_server_test_CFLAGS = $(TEST_CFLAGS)
tests_unit_server_test_LDADD = libtransport.a libconfig.a $(TEST_LIBS) $(TRANSPORT_LIBS)
