bin_PROGRAMS += replfsd
replfsd_SOURCES = \
	daemon/certificate.c daemon/certificate.h \
	daemon/connection.c daemon/connection_reply.c \
	daemon/daemon.c daemon/daemon.h \
	daemon/http.c daemon/http_route.c daemon/http.h daemon/http_private.h \
	daemon/identity.c daemon/identity.h \
	daemon/journal.c daemon/journal.h \
	daemon/lifecycle.c daemon/lifecycle.h \
	daemon/listener.c daemon/listener.h \
	daemon/loop.c daemon/loop.h \
	daemon/main.c \
	daemon/metrics.c daemon/metrics.h \
	daemon/mounts.c daemon/mounts.h \
	daemon/options.c daemon/options.h \
	daemon/peer_client.c daemon/peer_client.h \
	daemon/peer_server.c daemon/peer_server.h \
	daemon/ports.c daemon/ports.h \
	daemon/refusal.c daemon/refusal.h \
	daemon/routes.h \
	daemon/server.c daemon/server.h daemon/server_private.h \
	daemon/supervisor.c daemon/supervisor.h \
	daemon/tls.c daemon/tls.h \
	daemon/transfers.c daemon/transfers.h \
	daemon/workers.c daemon/workers.h
replfsd_LDADD = libmount.a libconfig.a libcore.a \
	$(FUSE_LIBS) $(CURL_LIBS) $(EVENT_LIBS) $(INIH_LIBS) $(CORE_LIBS) -lm

include daemon/api/local.mk
