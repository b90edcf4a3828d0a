/* The last records behind every live head. */
#include "daemon/api/api.h"
#include "daemon/api/record_json.h"
#include "daemon/api/tables.h"
#include "src/log/branch.h"

enum {
    HEAD_RECORDS_MAX = 10000
};

#define HEAD_BODIES_SIZE_MAX (16 * MIB)

/* Its place is kept across waits, so that a node that fetches each batch still gets to the end. */
struct head_walk {
    struct attempt attempt;
    struct http_request *request;
    uint64_t last;
    bool listed;
    struct head *heads;
    size_t head_count;
    json_t *finished; /* An object for each head before the current one. */
    json_t *records;  /* Of the current head, oldest first. */
    json_t *unnamed;  /* The first of them, while its file is being looked up. */
    uint64_t unnamed_file;
    size_t total_count;
    size_t total_size;
};

static int take_record(struct head_walk *walk, const struct record *record, struct error *err)
{
    walk->total_size += record->body.size;
    if (++walk->total_count > HEAD_RECORDS_MAX || walk->total_size > HEAD_BODIES_SIZE_MAX)
        return error_set(err, EMSGSIZE,
                         "the answer would pass %d records or %zu MiB; lower 'last', or read "
                         "from /follow",
                         HEAD_RECORDS_MAX, HEAD_BODIES_SIZE_MAX / MIB);
    walk->unnamed = record_json(record);
    walk->unnamed_file = record->file;
    json_array_insert_new(walk->records, 0, walk->unnamed);
    walk->attempt.need.rounds = 0;
    return 0;
}

/* Goes back from the head until it has enough, or meets a hole or the oldest record kept. */
static int walk_head(struct head_walk *walk, const struct head *head, struct error *err)
{
    struct need *need = &walk->attempt.need;
    struct record record;

    for (;;) {
        if (walk->unnamed != NULL &&
            record_json_name_file(walk->unnamed, &head->view, walk->unnamed_file, need) != 0)
            return EAGAIN;
        walk->unnamed = NULL;
        const size_t taken = json_array_size(walk->records);
        if (taken >= MIN(walk->last, head->address.number))
            return 0;
        const struct address address = {.number = head->address.number - taken};
        const int code = view_record(&head->view, &address, true, &record, need, err);
        if (code == ENOENT || (code == EIO && taken > 0))
            return 0;
        if (code != 0)
            return code;
        if (take_record(walk, &record, err) != 0)
            return err->code;
    }
}

static int walk_run(struct attempt *attempt, struct error *err)
{
    struct head_walk *walk = CONTAINER_OF(attempt, struct head_walk, attempt);
    int code = 0;

    if (!walk->listed)
        code = log_heads(attempt->log, &walk->heads, &walk->head_count, &attempt->need, err);
    if (code != 0)
        return code;
    walk->listed = true;
    while (json_array_size(walk->finished) < walk->head_count) {
        const struct head *head = &walk->heads[json_array_size(walk->finished)];
        code = walk_head(walk, head, err);
        if (code != 0)
            return code;
        json_array_append_new(walk->finished,
                              json_pack("{s:s, s:o, s:b, s:o}", "address",
                                        address_format(&head->address).text, "number",
                                        json_count(head->address.number), "main", head->main,
                                        "records", walk->records));
        walk->records = must_exist(json_array());
    }
    return 0;
}

static void walk_done(struct attempt *attempt, const struct error *err)
{
    struct head_walk *walk = CONTAINER_OF(attempt, struct head_walk, attempt);

    free(walk->heads);
    json_decref(walk->records);
    api_reply(walk->request, err, must_exist(json_pack("{s:o}", "heads", walk->finished)));
}

static void handle_heads(struct http_request *request)
{
    struct log *log = api_log(request);
    struct error err;

    if (log == NULL)
        return;
    struct head_walk *walk = http_allocate(request, sizeof *walk);
    walk->attempt = (struct attempt){.run = walk_run, .done = walk_done, .log = log};
    walk->request = request;
    walk->last = 1;
    if (http_query_number(request, "last", 0, HEAD_RECORDS_MAX, &walk->last, &err) != 0 ||
        api_query_quorum(request, "reads", &walk->attempt.need.reads, &err) != 0) {
        http_reply_error(request, &err);
        return;
    }
    walk->finished = must_exist(json_array());
    walk->records = must_exist(json_array());
    log_attempt(&walk->attempt);
}

const struct http_route head_routes[] = {
    {HTTP_GET, "/v1/logs/{name}/heads", ACCESS_READ, handle_heads},
    {0},
};
