/* Asking the holders about the logs that this node does not hold, for `replfs status`. */
#include "src/cluster/net.h"
#include "src/log/internal.h"
#include "src/util/wait_group.h"

static const char survey_route[] = "log-survey";

/* A status is wanted most when peers do not answer. */
enum {
    SURVEY_TIMEOUT_MS = 1000
};

/* To one holder. */
struct inquiry {
    struct peer *peer;
    struct log **asked;
    size_t count;
    uint64_t survey;
    struct completion completion;
    struct timer patience;
};

static void put_answer(struct log *log, struct buffer *answer)
{
    struct error err;
    const bool held =
        log != NULL && log->stored && log_placement(log)->held && log_arrange(log, &err) == 0;

    buffer_put_u8(answer, held);
    if (!held)
        return;
    const struct log_counts counts = log_count(log);
    buffer_put_varint(answer, log_records_held(log));
    buffer_put_varint(answer, counts.head.number);
    buffer_put_slice(answer, BYTES_OF(counts.head.hash));
    buffer_put_varint(answer, counts.records);
    buffer_put_varint(answer, counts.bytes);
    buffer_put_varint(answer, counts.branches);
    buffer_put_varint(answer, counts.holes);
}

static void on_inquiry(void *logs, struct request *request)
{
    struct reader reader = reader_of(request->body);
    struct buffer answer = {0};

    for (size_t i = 0; i < LOGS_MAX && reader_more(&reader); i++)
        put_answer(log_by_tag(logs, read_u64(&reader)), &answer);
    if (reader_done(&reader))
        request_answer(request, &answer);
    else
        request_refuse_malformed(request);
    buffer_free(&answer);
}

void survey_open(struct logs *logs)
{
    net_handle(logs->node, survey_route, on_inquiry, logs);
}

/* Of one survey's answers, that of the holder with the most records stands. */
static void take_answer(const struct inquiry *inquiry, struct log *log, struct reader *reader)
{
    struct surveyed heard = {.survey = inquiry->survey, .holder = inquiry->peer};

    if (read_bounded(reader, 1) == 0)
        return;
    heard.reach = read_bounded(reader, INT64_MAX);
    heard.counts.head.number = read_bounded(reader, INT64_MAX);
    heard.counts.head.hash_size = HASH_SIZE;
    read_into(reader, &heard.counts.head.hash, sizeof heard.counts.head.hash);
    heard.counts.records = read_bounded(reader, INT64_MAX);
    heard.counts.bytes = read_bounded(reader, INT64_MAX);
    heard.counts.branches = read_bounded(reader, INT64_MAX);
    heard.counts.holes = read_bounded(reader, INT64_MAX);
    if (reader->failed)
        return;
    log_progress(log, inquiry->peer)->records = heard.reach;
    if (log->surveyed == NULL)
        log->surveyed = allocate(sizeof *log->surveyed);
    if (log->surveyed->survey < heard.survey || log->surveyed->reach < heard.reach)
        *log->surveyed = heard;
}

/* The call itself has longer, since one that times out counts against the peer. */
static void stop_waiting(void *context)
{
    struct inquiry *inquiry = context;
    const struct completion completion = inquiry->completion;

    timer_stop(inquiry->asked[0]->node->env, &inquiry->patience);
    inquiry->completion = (struct completion){0};
    complete(completion, NULL);
}

static void on_answer(void *context, struct peer *peer UNUSED, const struct error *err,
                      struct slice answer)
{
    struct inquiry *inquiry = context;
    struct reader reader = reader_of(answer);

    for (size_t i = 0; err == NULL && i < inquiry->count && reader_more(&reader); i++)
        take_answer(inquiry, inquiry->asked[i], &reader);
    stop_waiting(inquiry);
    free(inquiry->asked);
    free(inquiry);
}

static void add_log(struct map *inquiries, struct log *log)
{
    const struct peer_set *holders = &log_placement(log)->holders;

    for (size_t i = 0; i < holders->count; i++) {
        struct peer *peer = holders->peers[i];
        struct inquiry *inquiry = map_get(inquiries, KEY_OF(peer->index));
        if (!peer_usable(peer))
            continue;
        if (inquiry == NULL) {
            inquiry = allocate(sizeof *inquiry);
            inquiry->peer = peer;
            map_put(inquiries, KEY_OF(peer->index), inquiry);
        }
        inquiry->asked = grow(inquiry->asked, inquiry->count, sizeof(struct log *));
        inquiry->asked[inquiry->count++] = log;
    }
}

void logs_survey(struct node *node, struct completion completion)
{
    struct wait_group *group = wait_group_new(completion);
    const uint64_t survey = ++node->logs->surveys;
    struct map_cursor cursor = {0};
    struct map inquiries = {0};

    for (size_t i = 0; i < logs_count(node) && !node->closing; i++) {
        struct log *log = log_at(node, i);
        if (log_exists(log) && !log_placement(log)->held && !log_is_writer(log))
            add_log(&inquiries, log);
    }
    for (struct inquiry *inquiry; (inquiry = map_next(&inquiries, &cursor)) != NULL;) {
        struct buffer body = {0};
        for (size_t i = 0; i < inquiry->count; i++)
            buffer_put_u64(&body, hash_tag(log_id(inquiry->asked[i])));
        inquiry->survey = survey;
        inquiry->completion = wait_group_share(group);
        timer_start(node->env, &inquiry->patience, SURVEY_TIMEOUT_MS, stop_waiting, inquiry);
        net_call(node, inquiry->peer, survey_route, &body, node->config.ack_timeout_ms, on_answer,
                 inquiry);
    }
    map_clear(&inquiries, NULL);
    wait_group_end(group, NULL);
}
