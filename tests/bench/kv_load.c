/* kv_load replfs|etcd put|get|stale-get CLIENTS REQUESTS KEYS VALUE_BYTES SERVER...
 *
 * A server is a port on loopback, or for replfs also the path of a socket. replfs takes TLS on a
 * port, and its store and token from $KV_STORE and $KV_TOKEN. Requests go round the keys, every
 * answer is checked, and the rate and latencies are printed as JSON. */
#include "tests/bench/kv_load.h"

#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/un.h>
#include <time.h>
#include <unistd.h>

enum {
    FIRST_SERVER_ARGUMENT = 7,
    SILENCE_LIMIT_MS = 30000,
    EVENTS_MAX = 128,
};

static struct {
    const struct protocol *protocol;
    struct workload workload;
    size_t requests;
    size_t keys;
    size_t sent;
    size_t answered;
    uint64_t *latencies_ns;
} run;

void die(const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    vfprintf(stderr, format, arguments);
    va_end(arguments);
    fputc('\n', stderr);
    exit(1);
}

static uint64_t now_ns(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000000000 + (uint64_t)now.tv_nsec;
}

void connection_write(struct connection *connection, struct slice bytes)
{
    for (size_t done = 0; done < bytes.size;) {
        const ssize_t size =
            connection->tls != NULL
                ? SSL_write(connection->tls, bytes.data + done, (int)(bytes.size - done))
                : write(connection->fd, bytes.data + done, bytes.size - done);
        if (size <= 0)
            die("cannot write to a server");
        done += (size_t)size;
    }
}

static void connection_read(struct connection *connection)
{
    uint8_t bytes[64 * 1024];
    const ssize_t size = connection->tls != NULL ? SSL_read(connection->tls, bytes, sizeof bytes)
                                                 : read(connection->fd, bytes, sizeof bytes);

    if (size > 0)
        run.protocol->receive(connection, slice_of(bytes, (size_t)size));
    else if (connection->tls == NULL ||
             SSL_get_error(connection->tls, (int)size) != SSL_ERROR_WANT_READ)
        die("a server closed its connection");
}

static void connection_open(struct connection *connection, const char *server, SSL_CTX *tls)
{
    struct sockaddr_un path = {.sun_family = AF_UNIX};
    const struct sockaddr_in port = {.sin_family = AF_INET,
                                     .sin_port = htons((uint16_t)strtoul(server, NULL, 10)),
                                     .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    const bool local = server[0] == '/';

    snprintf(path.sun_path, sizeof path.sun_path, "%s", server);
    connection->fd = socket(local ? AF_UNIX : AF_INET, SOCK_STREAM, 0);
    if (connection->fd < 0 ||
        (local ? connect(connection->fd, (const struct sockaddr *)&path, sizeof path)
               : connect(connection->fd, (const struct sockaddr *)&port, sizeof port)) != 0)
        die("cannot connect to %s: %m", server);
    if (!local)
        setsockopt(connection->fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    if (!local && tls != NULL) {
        connection->tls = must_exist(SSL_new(tls));
        SSL_set_fd(connection->tls, connection->fd);
        if (SSL_connect(connection->tls) != 1)
            die("no TLS with %s", server);
        /* A session ticket makes the socket readable, and must not make the read wait. */
        SSL_clear_mode(connection->tls, SSL_MODE_AUTO_RETRY);
    }
    run.protocol->open(connection);
}

static void client_send(struct client *client)
{
    if (run.sent == run.requests)
        return;
    /* An odd multiplier scatters the keys, so that neither server gets them in its own order. */
    snprintf(client->key, sizeof client->key, "cart-%08x",
             (uint32_t)(run.sent++ % run.keys) * UINT32_C(2654435761));
    client->sent_ns = now_ns();
    run.protocol->send(client, &run.workload);
}

void client_answered(struct client *client, bool succeeded, struct slice body)
{
    const struct slice value = run.workload.value;

    if (!succeeded ||
        (!run.workload.puts && memmem(body.data, body.size, value.data, value.size) == NULL))
        die("a wrong answer for %s: %.*s", client->key, (int)body.size, (const char *)body.data);
    run.latencies_ns[run.answered++] = now_ns() - client->sent_ns;
    client_send(client);
}

static void drive(struct connection *connections, size_t count)
{
    const int poller = epoll_create1(0);
    struct epoll_event events[EVENTS_MAX];

    for (size_t i = 0; i < count; i++)
        epoll_ctl(poller, EPOLL_CTL_ADD, connections[i].fd,
                  &(struct epoll_event){.events = EPOLLIN, .data.ptr = &connections[i]});
    while (run.answered < run.requests) {
        for (size_t i = 0; i < count && run.protocol->flush != NULL; i++)
            run.protocol->flush(&connections[i]);

        const int ready = epoll_wait(poller, events, EVENTS_MAX, SILENCE_LIMIT_MS);
        if (ready == 0)
            die("the servers stopped answering");
        for (int i = 0; i < ready; i++)
            connection_read(events[i].data.ptr);
    }
    close(poller);
}

static int compare_latencies(const void *a, const void *b)
{
    return COMPARE(*(const uint64_t *)a, *(const uint64_t *)b);
}

static void report(uint64_t elapsed_ns)
{
    const size_t median = run.requests / 2;
    const size_t tail = run.requests * 99 / 100;

    sort(run.latencies_ns, run.requests, sizeof *run.latencies_ns, compare_latencies);
    printf("{\"rate\": %.1f, \"median_ms\": %.4f, \"p99_ms\": %.4f}\n",
           (double)run.requests * 1e9 / (double)elapsed_ns, (double)run.latencies_ns[median] / 1e6,
           (double)run.latencies_ns[tail] / 1e6);
}

static size_t count_from(const char *text)
{
    const size_t count = strtoul(text, NULL, 10);

    if (count == 0)
        die("'%s' is no count", text);
    return count;
}

static struct slice make_value(size_t size)
{
    uint8_t *value = allocate(size);
    unsigned seed = 1;

    for (size_t i = 0; i < size; i++)
        value[i] = (uint8_t)('a' + rand_r(&seed) % 26);
    return slice_of(value, size);
}

int main(int argc, char **argv)
{
    if (argc <= FIRST_SERVER_ARGUMENT)
        die("usage: kv_load replfs|etcd put|get|stale-get CLIENTS REQUESTS KEYS BYTES SERVER...");

    const bool etcd = strcmp(argv[1], etcd_protocol.name) == 0;
    const size_t client_count = count_from(argv[3]);
    const size_t servers = (size_t)argc - FIRST_SERVER_ARGUMENT;
    run.protocol = etcd ? &etcd_protocol : &replfs_protocol;
    run.requests = count_from(argv[4]);
    run.keys = count_from(argv[5]);
    run.latencies_ns = allocate(run.requests * sizeof *run.latencies_ns);
    run.workload = (struct workload){
        .puts = strcmp(argv[2], "put") == 0,
        .stale_reads = strcmp(argv[2], "stale-get") == 0,
        .value = make_value(count_from(argv[6])),
        .store = getenv("KV_STORE"),
        .token = getenv("KV_TOKEN"),
    };
    if (!etcd && (run.workload.store == NULL || run.workload.token == NULL))
        die("set KV_STORE and KV_TOKEN");

    const size_t count = run.protocol->multiplexed ? servers : client_count;
    struct connection *connections = allocate(count * sizeof *connections);
    struct client *clients = allocate(client_count * sizeof *clients);
    SSL_CTX *tls = etcd ? NULL : must_exist(SSL_CTX_new(TLS_client_method()));
    for (size_t i = 0; i < count; i++)
        connection_open(&connections[i], argv[FIRST_SERVER_ARGUMENT + i % servers], tls);

    const uint64_t start_ns = now_ns();
    for (size_t i = 0; i < client_count; i++) {
        clients[i].connection = &connections[i % count];
        clients[i].connection->client = &clients[i];
        client_send(&clients[i]);
    }
    drive(connections, count);
    report(now_ns() - start_ns);
    free(clients);
    free(connections);
    return 0;
}
