/* A NATS JetStream stream with file storage, through libnats. */
#include "tests/bench/records/records.h"

#include "src/util/memory.h"

#include <nats/nats.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>

enum {
    IN_FLIGHT = 4096,
    PATIENCE_MS = 60000,
    CREATE_TRIES = 200
};

static const char stream_name[] = "records";

struct client {
    natsConnection *connection;
    jsCtx *jetstream;
    natsSubscription *subscription;
};

static void must(natsStatus status, const char *what)
{
    if (status != NATS_OK)
        die("nats: %s: %s", what, nats_GetLastError(NULL));
}

static void on_refusal(jsCtx *jetstream UNUSED, jsPubAckErr *refusal, void *context UNUSED)
{
    die("nats: a publish failed: %s", refusal->ErrText);
}

/* Without `at_once` the library gathers a millisecond of messages in each send. */
static struct client *connect_to(const char *address, bool at_once)
{
    struct client *client = allocate(sizeof *client);
    natsOptions *options;
    jsOptions settings;

    must(natsOptions_Create(&options), "options");
    must(natsOptions_SetURL(options, address), "address");
    must(natsOptions_SetSendAsap(options, at_once), "options");
    must(natsOptions_SetMaxPendingMsgs(options, 1 << 20), "options");
    must(natsConnection_Connect(&client->connection, options), address);
    natsOptions_Destroy(options);
    jsOptions_Init(&settings);
    settings.PublishAsync.MaxPending = IN_FLIGHT;
    settings.PublishAsync.StallWait = PATIENCE_MS;
    settings.PublishAsync.ErrHandler = on_refusal;
    must(natsConnection_JetStream(&client->jetstream, client->connection, &settings), "JetStream");
    return client;
}

static void *open_pipelined(const char *address, int writer UNUSED)
{
    return connect_to(address, false);
}

static void *open_prompt(const char *address, int writer UNUSED)
{
    return connect_to(address, true);
}

static void publish(void *context, struct line line)
{
    const struct client *client = context;

    must(js_PublishAsync(client->jetstream, stream_name, line.data, (int)line.size, NULL),
         "publish");
}

static void publish_and_wait(void *context, struct line line)
{
    const struct client *client = context;

    must(js_Publish(NULL, client->jetstream, stream_name, line.data, (int)line.size, NULL, NULL),
         "publish");
}

static void close_client(void *context)
{
    struct client *client = context;
    jsPubOptions options;

    jsPubOptions_Init(&options);
    options.MaxWait = PATIENCE_MS;
    must(natsConnection_Flush(client->connection), "flush");
    must(js_PublishAsyncComplete(client->jetstream, &options), "acknowledgements");
    free(client);
}

/* An ordered consumer acknowledges nothing, which is the fastest way to read a stream. */
static void *subscribe(const char *address)
{
    struct client *client = connect_to(address, true);
    jsSubOptions options;

    jsSubOptions_Init(&options);
    options.Ordered = true;
    must(js_SubscribeSync(&client->subscription, client->jetstream, stream_name, NULL, &options,
                          NULL),
         "subscribe");
    must(natsSubscription_SetPendingLimits(client->subscription, -1, -1), "limits");
    return client;
}

static void receive(void *context, struct line expected)
{
    const struct client *client = context;
    natsMsg *message;

    must(natsSubscription_NextMsg(&message, client->subscription, PATIENCE_MS), "receive");
    if ((size_t)natsMsg_GetDataLength(message) != expected.size ||
        memcmp(natsMsg_GetData(message), expected.data, expected.size) != 0)
        die("nats gave other bytes than were published");
    natsMsg_Destroy(message);
}

/* A new cluster refuses until it has elected its leaders. */
static void create(const char *address, int replicas)
{
    struct client *client = connect_to(address, true);
    jsStreamConfig config;
    jsOptions options;

    jsOptions_Init(&options);
    options.Wait = 500;
    jsStreamConfig_Init(&config);
    config.Name = stream_name;
    config.Storage = js_FileStorage;
    config.Replicas = replicas;
    for (int i = 0; i < CREATE_TRIES; i++, nats_Sleep(100)) {
        jsStreamInfo *info = NULL;
        if (js_AddStream(&info, client->jetstream, &config, &options, NULL) == NATS_OK &&
            (replicas == 1 || (info->Cluster != NULL && info->Cluster->Leader != NULL))) {
            puts(replicas > 1 ? info->Cluster->Leader : "n0");
            free(client);
            return;
        }
    }
    die("nats: cannot make a stream: %s", nats_GetLastError(NULL));
}

static uint64_t count(const char *address)
{
    struct client *client = connect_to(address, true);
    jsStreamInfo *info;

    must(js_GetStreamInfo(&info, client->jetstream, stream_name, NULL, NULL), "stream info");
    free(client);
    return info->State.Msgs;
}

const struct target nats_target = {
    .name = "nats",
    .open = open_pipelined,
    .send = publish,
    .close = close_client,
    .subscribe = subscribe,
    .receive = receive,
    .create = create,
    .count = count,
};

const struct target nats_prompt_target = {
    .name = "nats-prompt",
    .open = open_prompt,
    .send = publish,
    .send_acknowledged = publish_and_wait,
    .close = close_client,
    .subscribe = subscribe,
    .receive = receive,
};
