/* Appending to a log, and reading one record. */
#include "daemon/api/api.h"
#include "daemon/api/tables.h"
#include "src/log/append.h"
#include "src/util/units.h"

enum {
    IDEMPOTENCY_KEY_SIZE_MAX = 255
};

struct post {
    struct http_request *request;
    struct posted posted;
};

static json_t *posted_json(const struct posted *posted)
{
    return must_exist(json_pack(
        "{s:s, s:o, s:s, s:o, s:b}", "address", address_format(&posted->last).text, "number",
        json_count(posted->last.number), "first", address_format(&posted->first).text, "count",
        json_count(posted->last.number - posted->first.number + 1), "repeated", posted->repeated));
}

static void on_posted(void *context, const struct error *err)
{
    const struct post *post = context;

    if (err == NULL || err->code != ETIMEDOUT || post->posted.last.number == 0) {
        api_reply(post->request, err, posted_json(&post->posted));
        return;
    }
    /* The records stay and spread, so the client must be able to tell which they are. */
    json_t *reply = http_error_json(err);
    json_object_update_new(reply, posted_json(&post->posted));
    http_reply_json(post->request, http_status_of(err->code), reply);
}

static int posting_parse(struct http_request *request, struct posting *posting, struct error *err)
{
    const char *key = http_header(request, "Idempotency-Key");

    *posting = (struct posting){
        .path = http_query(request, "file"),
        .body = http_body(request),
        .idempotency_key = slice_text(key != NULL ? key : ""),
    };
    if (posting->path == NULL || posting->path[0] == '\0')
        return error_set(err, EINVAL, "name the file to append to, as in ?file=events.log");
    if (posting->body.size == 0)
        return error_set(err, EINVAL, "the body is empty, and a record holds at least one byte");
    if (posting->idempotency_key.size > IDEMPOTENCY_KEY_SIZE_MAX)
        return error_set(err, EINVAL, "an Idempotency-Key holds at most %d bytes",
                         IDEMPOTENCY_KEY_SIZE_MAX);
    if (api_query_quorum(request, "acks", &posting->acks, err) != 0)
        return err->code;
    return http_query_bool(request, "lines", &posting->by_line, err);
}

static void handle_post(struct http_request *request)
{
    struct log *log = api_log(request);
    struct posting posting;
    struct error err;

    if (log == NULL)
        return;
    if (posting_parse(request, &posting, &err) != 0) {
        http_reply_error(request, &err);
        return;
    }
    struct post *post = http_allocate(request, sizeof *post);
    post->request = request;
    log_post(log, &posting, &post->posted, (struct completion){on_posted, post});
}

struct fetch {
    struct attempt attempt;
    struct http_request *request;
    struct address address;
    bool found;
    struct record record;
    struct buffer body;
    struct buffer path;
};

static int fetch_run(struct attempt *attempt, struct error *err)
{
    struct fetch *fetch = CONTAINER_OF(attempt, struct fetch, attempt);
    const struct view view = view_main(attempt->log);

    if (!fetch->found) {
        const int code =
            view_record(&view, &fetch->address, true, &fetch->record, &attempt->need, err);
        if (code != 0)
            return code;
        buffer_put_slice(&fetch->body, fetch->record.body);
        fetch->found = true;
    }
    /* A record is worth having even if its file's name is lost, or known only to another branch. */
    const int code = view_path(&view, fetch->record.file, &fetch->path, &attempt->need, err);
    if (code != 0)
        fetch->path.size = 0;
    return code == EAGAIN ? EAGAIN : 0;
}

static void set_record_headers(struct fetch *fetch)
{
    const struct record *record = &fetch->record;
    struct buffer file = {0};

    http_set_header(fetch->request, "Replfs-Address", address_format(&record->address).text);
    http_set_header(fetch->request, "Replfs-Predecessor",
                    address_format(&record->predecessor).text);
    http_set_header(fetch->request, "Replfs-Time", format_time(record->time_ns).text);
    text_escape(buffer_slice(&fetch->path), &file);
    if (file.size > 0)
        http_set_header(fetch->request, "Replfs-File", buffer_text(&file));
    buffer_free(&file);
}

static void fetch_done(struct attempt *attempt, const struct error *err)
{
    struct fetch *fetch = CONTAINER_OF(attempt, struct fetch, attempt);
    struct buffer body = buffer_take(&fetch->body);

    if (fetch->found)
        set_record_headers(fetch);
    buffer_free(&fetch->path);
    if (fetch->found)
        http_reply_buffer(fetch->request, 200, "application/octet-stream", &body);
    else
        http_reply_error(fetch->request, err);
    buffer_free(&body);
}

static void handle_get(struct http_request *request)
{
    const char *address = http_parameter(request, "address");
    struct log *log = api_log(request);

    if (log == NULL)
        return;
    struct fetch *fetch = http_allocate(request, sizeof *fetch);
    fetch->request = request;
    fetch->attempt = (struct attempt){.run = fetch_run, .done = fetch_done, .log = log};
    if (address_parse(address, &fetch->address))
        log_attempt(&fetch->attempt);
    else
        http_reply_failure(request, EINVAL, "'%.80s' is not an address: give NUMBER or NUMBER-HASH",
                           shown(address).text);
}

const struct http_route record_routes[] = {
    {HTTP_POST, "/v1/logs/{name}/records", ACCESS_WRITE, handle_post},
    {HTTP_GET, "/v1/logs/{name}/records/{address}", ACCESS_READ, handle_get},
    {0},
};
