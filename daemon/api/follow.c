/* A live stream of a log's records: lines of JSON, or the bodies alone. */
#include "src/log/follow.h"

#include "daemon/api/api.h"
#include "daemon/api/record_json.h"
#include "daemon/api/tables.h"
#include "daemon/api/tokens.h"

#include <string.h>

/* How much one stream sends before the loop gets a turn. */
#define BURST_SIZE (128 * KIB)

struct stream {
    struct attempt opening;
    struct http_request *request;
    uint64_t from;
    bool raw;
    struct follower *follower;
    struct token_watch watch;
    struct timer resume;
    bool congested;

    json_t *unnamed; /* The next line, while its file is being looked up. */
    uint64_t unnamed_file;
    struct need need;
    bool awaiting;      /* The lookup waits, and its completion holds the stream. */
    struct error ended; /* Why the stream is to end; code 0 while it goes on. */
};

static struct env *env_of(const struct stream *stream)
{
    return http_node(stream->request)->env;
}

/* Every end is a failure to the client, which is to resume after the last record that it has. */
static void stream_end(struct stream *stream, const struct error *err)
{
    struct buffer line = {0};

    stream->ended = *err;
    timer_stop(env_of(stream), &stream->resume);
    token_unwatch(&stream->watch);
    if (stream->follower != NULL)
        follower_close(stream->follower);
    stream->follower = NULL;
    if (stream->awaiting)
        return;
    json_decref(stream->unnamed);
    if (!stream->raw) {
        http_print_json(http_error_json(&stream->ended), &line);
        http_stream_write(stream->request, buffer_slice(&line));
        buffer_free(&line);
    }
    http_stream_end(stream->request, false);
}

/* Adds records to `burst` until it is full, which gives 0, or there is none, which gives EAGAIN. */
static int fill_burst(struct stream *stream, struct buffer *burst, struct error *err)
{
    const struct view view = view_main(stream->opening.log);
    struct record record;

    while (burst->size < BURST_SIZE) {
        if (stream->unnamed == NULL) {
            const int code = follower_next(stream->follower, &record, err);
            if (code != 0)
                return code;
            if (stream->raw) {
                buffer_put_slice(burst, record.body);
                continue;
            }
            stream->unnamed = record_json(&record);
            stream->unnamed_file = record.file;
            /* The follower has just read the replicas; asking again for each name gains nothing. */
            stream->need = (struct need){.asked_replicas = true, .reads = 1};
        }
        if (record_json_name_file(stream->unnamed, &view, stream->unnamed_file, &stream->need) != 0)
            return EAGAIN;
        http_print_json(stream->unnamed, burst);
        stream->unnamed = NULL;
    }
    return 0;
}

static void pump(void *context);

static void on_awaited(void *context, const struct error *err)
{
    struct stream *stream = context;

    stream->awaiting = false;
    if (stream->ended.code != 0 || err != NULL)
        stream_end(stream, stream->ended.code != 0 ? &stream->ended : err);
    else
        timer_start(env_of(stream), &stream->resume, 0, pump, stream);
}

static void pump(void *context)
{
    struct stream *stream = context;
    struct buffer burst = {0};
    struct error err;

    if (stream->congested || stream->awaiting)
        return;
    const int code = fill_burst(stream, &burst, &err);
    if (burst.size > 0)
        stream->congested = !http_stream_write(stream->request, buffer_slice(&burst));
    buffer_free(&burst);
    if (code == 0) {
        timer_start(env_of(stream), &stream->resume, 0, pump, stream);
    } else if (code != EAGAIN) {
        stream_end(stream, &err);
    } else if (stream->unnamed != NULL) {
        stream->awaiting = true;
        log_await(stream->opening.log, &stream->need, (struct completion){on_awaited, stream});
    }
}

static void on_wake(void *context, const struct error *err UNUSED)
{
    pump(context);
}

static void on_drained(void *context)
{
    struct stream *stream = context;

    stream->congested = false;
    pump(stream);
}

static void on_closed(void *context)
{
    struct error err;

    error_set(&err, ECANCELED, "the daemon is stopping; follow again from the next number");
    stream_end(context, &err);
}

static void on_revoked(struct token_watch *watch, const struct error *err)
{
    stream_end(CONTAINER_OF(watch, struct stream, watch), err);
}

static int open_run(struct attempt *attempt, struct error *err)
{
    struct stream *stream = CONTAINER_OF(attempt, struct stream, opening);
    const char *token = http_token(stream->request);

    /* It may have been revoked during a wait, before the watch began. */
    if (token != NULL && token_check(http_node(stream->request), token, ACCESS_TOKEN, NULL, err))
        return err->code;
    return follower_open(&stream->follower, attempt->log, stream->from, !stream->raw,
                         (struct completion){on_wake, stream}, &attempt->need, err);
}

static void open_done(struct attempt *attempt, const struct error *err)
{
    struct stream *stream = CONTAINER_OF(attempt, struct stream, opening);

    if (err != NULL) {
        http_reply_error(stream->request, err);
        return;
    }
    http_stream_begin(stream->request,
                      stream->raw ? "application/octet-stream" : "application/x-ndjson",
                      (struct http_stream){on_drained, on_closed, stream});
    token_watch(&stream->watch, stream->request, on_revoked);
    pump(stream);
}

static int stream_parse(struct stream *stream, struct error *err)
{
    const char *format = http_query(stream->request, "format");

    if (http_query_number(stream->request, "from", 0, INT64_MAX, &stream->from, err) != 0)
        return err->code;
    /* A client that counts from 0 wants everything, and not only what is new. */
    if (http_query(stream->request, "from") != NULL)
        stream->from = MAX(stream->from, 1);
    stream->raw = format != NULL && strcmp(format, "raw") == 0;
    if (format != NULL && !stream->raw && strcmp(format, "json") != 0)
        return error_set(err, EINVAL, "format: '%.80s' is neither 'json' nor 'raw'",
                         shown(format).text);
    return 0;
}

static void handle_follow(struct http_request *request)
{
    struct log *log = api_log(request);
    struct error err;

    if (log == NULL)
        return;
    struct stream *stream = http_allocate(request, sizeof *stream);
    stream->opening = (struct attempt){.run = open_run, .done = open_done, .log = log};
    stream->request = request;
    if (stream_parse(stream, &err) != 0)
        http_reply_error(request, &err);
    else
        log_attempt(&stream->opening);
}

const struct http_route follow_routes[] = {
    {HTTP_GET, "/v1/logs/{name}/follow", ACCESS_READ, handle_follow},
    {0},
};
