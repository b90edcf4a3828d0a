/* A Redis stream, through hiredis. The address is a port on loopback. */
#include "tests/bench/records/records.h"

#include "src/util/memory.h"

#include <hiredis/hiredis.h>

/* Redis fsyncs once for all that it reads in a turn, so a deep pipeline suits it. */
enum {
    IN_FLIGHT = 4096
};

struct client {
    redisContext *context;
    size_t waiting;
};

static void *open_client(const char *address, int writer UNUSED)
{
    struct client *client = allocate(sizeof *client);

    client->context = redisConnect("127.0.0.1", (int)strtol(address, NULL, 10));
    if (client->context == NULL || client->context->err != 0)
        die("redis: cannot connect to port %s", address);
    return client;
}

static long long take_reply(struct client *client)
{
    redisReply *reply = NULL;

    if (redisGetReply(client->context, (void **)&reply) != REDIS_OK ||
        reply->type == REDIS_REPLY_ERROR)
        die("redis: %s", reply != NULL ? reply->str : client->context->errstr);
    const long long number = reply->integer;
    freeReplyObject(reply);
    client->waiting--;
    return number;
}

/* Refills the pipeline when half of it has been answered, so that the server is never idle. */
static void add(void *context, struct line line)
{
    struct client *client = context;
    const char *words[] = {"XADD", "records", "*", "v", line.data};
    const size_t sizes[] = {4, 7, 1, 1, line.size};

    redisAppendCommandArgv(client->context, COUNT_OF(words), words, sizes);
    if (++client->waiting < IN_FLIGHT)
        return;
    for (int done = 0; !done;) {
        if (redisBufferWrite(client->context, &done) != REDIS_OK)
            die("redis: %s", client->context->errstr);
    }
    while (client->waiting > IN_FLIGHT / 2)
        take_reply(client);
}

static void add_and_wait(void *client, struct line line)
{
    add(client, line);
    take_reply(client);
}

static void close_client(void *context)
{
    struct client *client = context;

    while (client->waiting > 0)
        take_reply(client);
    redisFree(client->context);
    free(client);
}

static uint64_t count(const char *address)
{
    struct client *client = open_client(address, 0);

    redisAppendCommand(client->context, "XLEN records");
    client->waiting++;
    const long long length = take_reply(client);
    close_client(client);
    return length;
}

const struct target redis_target = {
    .name = "redis",
    .open = open_client,
    .send = add,
    .send_acknowledged = add_and_wait,
    .close = close_client,
    .count = count,
};
