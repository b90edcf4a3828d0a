/* The load for queues.py: producers and consumers on each of several servers, for a fixed time, and
 * then until every message has been taken and deleted. Prints the result as JSON.
 *
 *     queue_load requests|lines|nats IN_FLIGHT MILLISECONDS ENDPOINT...
 *
 * Each endpoint, a socket of replfsd or a NATS URL, has IN_FLIGHT unconfirmed messages. "requests"
 * gives each a connection and a request of its own; "lines" sends them in a few requests, as the
 * NATS client sends them down one connection. */
#include "src/util/bytes.h"
#include "src/util/memory.h"

#include <inttypes.h>
#include <nats/nats.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <time.h>
#include <unistd.h>

#define QUEUE "/v1/queues/bench.queue/"
#define STREAM "bench"

enum {
    MESSAGE_SIZE = 128,
    MESSAGES_MAX = 1 << 26,
    ENDPOINTS_MAX = 16,
    CONSUMERS = 2, /* For each endpoint, so that taking and deleting overlap. */
    TAKE_MAX = 1000,
    LINES_CONNECTIONS = 2,
    LATENCIES_MAX = 1 << 20,
    DRAIN_LIMIT_US = 120000000,
};

struct load {
    bool lines;
    size_t in_flight;
    uint64_t end_us;
    atomic_uint_fast64_t sent;
    atomic_uint_fast64_t deleted;
    atomic_uint_fast64_t duplicates;
    atomic_uint_fast64_t last_deleted_us;
    atomic_int producing;
    atomic_uchar *seen;
    uint32_t *latencies_us;
    atomic_size_t latency_count;
};

struct worker {
    struct load *load;
    const char *endpoint;
    pthread_t thread;
};

struct connection {
    int fd;
    uint64_t sent_us;
    struct buffer answer;
};

static void require(bool condition, const char *what)
{
    if (!condition) {
        fprintf(stderr, "queue_load: %s\n", what);
        _exit(1);
    }
}

static uint64_t now_us(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000000 + (uint64_t)now.tv_nsec / 1000;
}

static void add_message(struct load *load, struct buffer *out)
{
    const uint64_t number = load->sent++;

    require(number < MESSAGES_MAX, "too many messages for one run");
    buffer_print(out, "%-*" PRIu64 "\n", MESSAGE_SIZE - 1, number);
}

/* Returns whether it is the first time. */
static bool note_arrival(struct load *load, const char *body, size_t size)
{
    require(size == MESSAGE_SIZE && body[size - 1] == '\n', "a message came back changed");
    const uint64_t number = strtoull(body, NULL, 10);
    require(number < load->sent, "a message was invented");
    const bool again = atomic_exchange(&load->seen[number], 1) != 0;
    load->duplicates += again;
    return !again;
}

static void note_deleted(struct load *load, size_t count)
{
    load->deleted += count;
    load->last_deleted_us = now_us();
}

static bool work_remains(struct load *load)
{
    require(now_us() < load->end_us + DRAIN_LIMIT_US, "some messages never arrived");
    return load->producing > 0 || load->deleted < load->sent;
}

/* replfs. The client is the least that talks to replfsd, since it shares the cores with it. */

static struct connection connection_open(const char *path)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    const int fd = socket(AF_UNIX, SOCK_STREAM, 0);

    snprintf(address.sun_path, sizeof address.sun_path, "%s", path);
    require(fd >= 0 && connect(fd, (struct sockaddr *)&address, sizeof address) == 0,
            "cannot connect to the daemon");
    return (struct connection){.fd = fd};
}

static void connection_close(struct connection *connection)
{
    close(connection->fd);
    buffer_free(&connection->answer);
}

static void post(struct connection *connection, const char *target, struct slice body)
{
    struct buffer request = {0};

    buffer_print(&request, "POST %s HTTP/1.1\r\nHost: localhost\r\nContent-Length: %zu\r\n\r\n",
                 target, body.size);
    buffer_put_slice(&request, body);
    connection->answer.size = 0;
    connection->sent_us = now_us();
    require(write(connection->fd, request.data, request.size) == (ssize_t)request.size,
            "cannot send a request");
    buffer_free(&request);
}

/* Reads once. Returns the body when the answer is whole, else NULL. */
static const char *receive(struct connection *connection)
{
    const size_t room = MAX(512, connection->answer.size);
    const ssize_t size = read(connection->fd, buffer_reserve(&connection->answer, room), room);

    require(size > 0, "the daemon closed a connection");
    connection->answer.size += (size_t)size;
    const char *text = buffer_text(&connection->answer);
    const char *body = strstr(text, "\r\n\r\n");
    const char *length = strstr(text, "Content-Length:");
    if (body == NULL || length == NULL ||
        connection->answer.size < (size_t)(body + 4 - text) + strtoull(length + 15, NULL, 10))
        return NULL;
    require(strncmp(text, "HTTP/1.1 200", 12) == 0, text);
    return body + 4;
}

static const char *call(struct connection *connection, const char *target, struct slice body)
{
    const char *answer = NULL;

    post(connection, target, body);
    while (answer == NULL)
        answer = receive(connection);
    return answer;
}

static void send_messages(struct load *load, struct connection *connection, size_t count)
{
    struct buffer body = {0};

    while (count-- > 0)
        add_message(load, &body);
    post(connection, load->lines ? QUEUE "messages?lines=1" : QUEUE "messages",
         buffer_slice(&body));
    buffer_free(&body);
}

static void *replfs_produce(void *context)
{
    const struct worker *worker = context;
    struct load *load = worker->load;
    const size_t count = load->lines ? MIN(load->in_flight, LINES_CONNECTIONS) : load->in_flight;
    struct connection *connections = allocate(count * sizeof *connections);
    const int poller = epoll_create1(0);
    struct epoll_event events[256];

    for (size_t i = 0; i < count; i++) {
        connections[i] = connection_open(worker->endpoint);
        events[0] = (struct epoll_event){.events = EPOLLIN, .data.ptr = &connections[i]};
        epoll_ctl(poller, EPOLL_CTL_ADD, connections[i].fd, &events[0]);
        send_messages(load, &connections[i], load->in_flight / count);
    }
    for (size_t open = count; open > 0;) {
        for (int i = epoll_wait(poller, events, COUNT_OF(events), -1); i-- > 0;) {
            struct connection *connection = events[i].data.ptr;
            if (receive(connection) == NULL)
                continue;
            const uint64_t answered_us = now_us();
            load->latencies_us[load->latency_count++ % LATENCIES_MAX] =
                (uint32_t)(answered_us - connection->sent_us);
            if (answered_us < load->end_us) {
                send_messages(load, connection, load->in_flight / count);
            } else {
                connection_close(connection);
                open--;
            }
        }
    }
    close(poller);
    free(connections);
    load->producing--;
    return NULL;
}

static void *replfs_consume(void *context)
{
    const struct worker *worker = context;
    struct connection connection = connection_open(worker->endpoint);
    char claim[128];

    snprintf(claim, sizeof claim, QUEUE "claims?raw=1&max=%d&wait=100ms", TAKE_MAX);
    while (work_remains(worker->load)) {
        struct buffer ids = {0};
        size_t fresh = 0;
        for (const char *line = call(&connection, claim, slice_text("")); *line != '\0';) {
            const char *body = strchr(line, '\n') + 1;
            const size_t size = strtoull(memrchr(line, ' ', (size_t)(body - line)), NULL, 10);
            fresh += note_arrival(worker->load, body, size);
            buffer_put(&ids, line, strcspn(line, " "));
            buffer_put_u8(&ids, '\n');
            line = body + size;
        }
        if (ids.size > 0) {
            call(&connection, QUEUE "acks?raw=1", buffer_slice(&ids));
            note_deleted(worker->load, fresh);
        }
        buffer_free(&ids);
    }
    connection_close(&connection);
    return NULL;
}

/* NATS. */

struct jetstream {
    natsConnection *connection;
    jsCtx *context;
};

static void nats_require(natsStatus status)
{
    require(status == NATS_OK, natsStatus_GetText(status));
}

static void on_publish_failed(UNUSED jsCtx *context, jsPubAckErr *failure, UNUSED void *closure)
{
    require(false, failure->ErrText != NULL ? failure->ErrText : "a publish failed");
}

static struct jetstream jetstream_open(const char *url, size_t in_flight)
{
    struct jetstream jetstream = {0};
    natsOptions *options = NULL;
    jsOptions settings;

    nats_require(natsOptions_Create(&options));
    nats_require(natsOptions_SetURL(options, url));
    /* By default it lets a millisecond pass before it sends, which only pays with many in flight.
     */
    nats_require(natsOptions_SetSendAsap(options, in_flight < 100));
    nats_require(natsConnection_Connect(&jetstream.connection, options));
    natsOptions_Destroy(options);
    jsOptions_Init(&settings);
    settings.PublishAsync.MaxPending = (int64_t)in_flight;
    settings.PublishAsync.StallWait = 30000;
    settings.PublishAsync.ErrHandler = on_publish_failed;
    nats_require(natsConnection_JetStream(&jetstream.context, jetstream.connection, &settings));
    return jetstream;
}

static void jetstream_close(struct jetstream *jetstream)
{
    nats_require(natsConnection_Flush(jetstream->connection));
    jsCtx_Destroy(jetstream->context);
    natsConnection_Destroy(jetstream->connection);
}

static void nats_prepare(const char *url)
{
    struct jetstream jetstream = jetstream_open(url, 1);
    const char *subjects[] = {STREAM};
    natsStatus status = NATS_ERR;
    jsStreamConfig stream;
    jsConsumerConfig consumer;
    jsConsumerInfo *made = NULL;

    jsStreamConfig_Init(&stream);
    stream.Name = STREAM;
    stream.Subjects = subjects;
    stream.SubjectsLen = 1;
    stream.Retention = js_WorkQueuePolicy;
    stream.Storage = js_FileStorage;
    stream.Replicas = 2;
    jsConsumerConfig_Init(&consumer);
    consumer.Durable = STREAM;
    consumer.AckPolicy = js_AckExplicit;
    /* libnats does not send -1, for no limit. The server's default of 1,000 would let no fetch
     * fill its batch, so each would wait out its timeout. */
    consumer.MaxAckPending = MESSAGES_MAX;
    /* A new cluster needs a while to elect its leaders. */
    for (int tries = 0; status != NATS_OK && tries < 300; tries++) {
        nats_Sleep(100);
        status = js_AddStream(NULL, jetstream.context, &stream, NULL, NULL);
        if (status == NATS_OK)
            status = js_AddConsumer(&made, jetstream.context, STREAM, &consumer, NULL, NULL);
    }
    nats_require(status);
    require(made->Config->MaxAckPending == MESSAGES_MAX, "the server limits what consumers hold");
    jsConsumerInfo_Destroy(made);
    jetstream_close(&jetstream);
}

static void *nats_produce(void *context)
{
    const struct worker *worker = context;
    struct jetstream jetstream = jetstream_open(worker->endpoint, worker->load->in_flight);
    struct buffer body = {0};

    while (now_us() < worker->load->end_us) {
        body.size = 0;
        add_message(worker->load, &body);
        nats_require(js_PublishAsync(jetstream.context, STREAM, body.data, MESSAGE_SIZE, NULL));
    }
    nats_require(js_PublishAsyncComplete(jetstream.context, NULL));
    buffer_free(&body);
    jetstream_close(&jetstream);
    worker->load->producing--;
    return NULL;
}

/* Its acknowledgements are not waited for, which is to its advantage. */
static void *nats_consume(void *context)
{
    const struct worker *worker = context;
    struct jetstream jetstream = jetstream_open(worker->endpoint, TAKE_MAX);
    natsSubscription *subscription = NULL;
    jsSubOptions options;

    jsSubOptions_Init(&options);
    options.Stream = STREAM;
    options.Consumer = STREAM;
    nats_require(
        js_PullSubscribe(&subscription, jetstream.context, STREAM, STREAM, NULL, &options, NULL));
    while (work_remains(worker->load)) {
        natsMsgList list = {0};
        size_t fresh = 0;
        if (natsSubscription_Fetch(&list, subscription, TAKE_MAX, 100, NULL) != NATS_OK)
            continue;
        for (int i = 0; i < list.Count; i++) {
            fresh += note_arrival(worker->load, natsMsg_GetData(list.Msgs[i]),
                                  (size_t)natsMsg_GetDataLength(list.Msgs[i]));
            nats_require(natsMsg_Ack(list.Msgs[i], NULL));
        }
        note_deleted(worker->load, fresh);
        natsMsgList_Destroy(&list);
    }
    natsSubscription_Destroy(subscription);
    jetstream_close(&jetstream);
    return NULL;
}

static int compare_latencies(const void *a, const void *b)
{
    return COMPARE(*(const uint32_t *)a, *(const uint32_t *)b);
}

static void report(struct load *load, uint64_t began_us)
{
    const size_t count = MIN(load->latency_count, LATENCIES_MAX);

    sort(load->latencies_us, count, sizeof(uint32_t), compare_latencies);
    printf("{\"messages\": %" PRIu64 ", \"duplicates\": %" PRIu64 ", \"us\": %" PRIu64
           ", \"median_us\": %" PRIu32 ", \"p99_us\": %" PRIu32 "}\n",
           (uint64_t)load->deleted, (uint64_t)load->duplicates,
           (uint64_t)load->last_deleted_us - began_us, load->latencies_us[count / 2],
           load->latencies_us[count * 99 / 100]);
}

int main(int argc, char **argv)
{
    struct worker workers[ENDPOINTS_MAX * (CONSUMERS + 1)];
    struct rlimit files;

    require(argc > 4 && argc <= 4 + ENDPOINTS_MAX,
            "usage: queue_load requests|lines|nats IN_FLIGHT MILLISECONDS ENDPOINT...");
    const bool nats = strcmp(argv[1], "nats") == 0;
    const size_t count = (size_t)(argc - 4) * (CONSUMERS + 1);
    struct load load = {.lines = strcmp(argv[1], "lines") == 0,
                        .in_flight = strtoull(argv[2], NULL, 10),
                        .producing = argc - 4,
                        .seen = allocate(MESSAGES_MAX),
                        .latencies_us = allocate(LATENCIES_MAX * sizeof(uint32_t))};
    require(load.in_flight > 0 && getrlimit(RLIMIT_NOFILE, &files) == 0, "nothing in flight");
    files.rlim_cur = files.rlim_max;
    setrlimit(RLIMIT_NOFILE, &files);
    if (nats)
        nats_prepare(argv[4]);

    const uint64_t began_us = now_us();
    load.end_us = began_us + strtoull(argv[3], NULL, 10) * 1000;
    for (size_t i = 0; i < count; i++) {
        void *(*produce)(void *) = nats ? nats_produce : replfs_produce;
        void *(*consume)(void *) = nats ? nats_consume : replfs_consume;
        workers[i] = (struct worker){.load = &load, .endpoint = argv[4 + i / (CONSUMERS + 1)]};
        require(pthread_create(&workers[i].thread, NULL,
                               i % (CONSUMERS + 1) == 0 ? produce : consume, &workers[i]) == 0,
                "cannot start a thread");
    }
    for (size_t i = 0; i < count; i++)
        pthread_join(workers[i].thread, NULL);
    report(&load, began_us);
    free(load.seen);
    free(load.latencies_us);
    return 0;
}
