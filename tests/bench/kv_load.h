/* The load driver for key-value stores: clients that each keep one request in flight, on one
 * thread. It speaks each server's protocol directly, since it shares the cores with the servers. */
#pragma once

#include "src/util/bytes.h"
#include "src/util/memory.h"

#include <openssl/ssl.h>

struct client {
    struct connection *connection;
    char key[32];
    uint64_t sent_ns;
    struct buffer request; /* These three are the protocol's. */
    size_t request_sent;
    struct buffer reply;
};

struct connection {
    int fd;
    SSL *tls;
    struct client *client; /* Unless the protocol is multiplexed. */
    void *session;         /* The protocol's. */
};

struct workload {
    bool puts;
    bool stale_reads; /* etcd's serializable ones. */
    struct slice value;
    const char *store;
    const char *token;
};

struct protocol {
    const char *name;
    bool multiplexed; /* One connection to each server, shared by the clients. */
    void (*open)(struct connection *connection);
    void (*send)(struct client *client, const struct workload *workload);
    /* Calls client_answered for each reply that these bytes complete. */
    void (*receive)(struct connection *connection, struct slice bytes);
    /* Sends what has been queued. May be NULL. */
    void (*flush)(struct connection *connection);
};

extern const struct protocol replfs_protocol, etcd_protocol;

void connection_write(struct connection *connection, struct slice bytes);
void client_answered(struct client *client, bool succeeded, struct slice body);
void die(const char *format, ...) __attribute__((format(printf, 1, 2), noreturn));
