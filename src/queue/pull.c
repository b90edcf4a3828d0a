#include "src/queue/pull.h"

#include "src/cluster/net.h"
#include "src/store/store.h"

#define ROUTE_PULL "queue-pull"

enum {
    WINDOW_ROWS_MAX = 4096,
    PAGE_BYTES_TARGET = 1024 * 1024,
    PULL_TIMEOUT_FACTOR = 3, /* Of ack-timeout: a page may be several puts' worth. */
};

/* What the asking node has in a window. */
struct survey {
    bool wants_messages;
    struct number_run window;
    struct number_runs finished;
    struct number_runs held;
    size_t rows;
};

struct pull {
    struct lane *lane;
    struct peer *peer;
    struct completion completion;
    bool wants_messages;
    uint64_t from;
    uint64_t next;
    struct buffer page;
};

struct page {
    struct lane *lane;
    struct survey survey;
    size_t finished_position;
    size_t held_position;
    struct update update; /* Owns the bodies. */
    size_t size;
    struct number_runs damaged;
    struct error err;
};

static void survey_free(struct survey *survey)
{
    free(survey->finished.runs);
    free(survey->held.runs);
}

static bool survey_message(void *context, const struct message *message)
{
    struct survey *survey = context;

    if (survey->rows++ == WINDOW_ROWS_MAX) {
        survey->window.end = message->number;
        return false;
    }
    if (!message->damaged && message->number > 0)
        number_runs_add(&survey->held, (struct number_run){message->number, message->number + 1});
    return true;
}

static int scan_window(struct lane *lane, struct survey *survey, struct number_runs *finished,
                       bool (*visit)(void *context, const struct message *message), void *context,
                       struct error *err)
{
    const int code = queue_table_finished(store_reader(queue_node(lane->queue)->data), lane->slot,
                                          &survey->window, WINDOW_ROWS_MAX, finished, err);
    const struct message_scan scan = {
        .numbers = survey->window, .visit = visit, .context = context};

    return code != 0 ? code : lane_scan(lane, scan, err);
}

static void pull_end(struct pull *pull, const struct error *err)
{
    const struct completion completion = pull->completion;

    buffer_free(&pull->page);
    free(pull);
    complete(completion, err);
}

static void ask(struct pull *pull);

static void on_stored(void *context, const struct error *err)
{
    struct pull *pull = context;

    if (err != NULL && err->code == ENOSPC && pull->wants_messages) {
        pull->wants_messages = false;
        ask(pull);
    } else if (err != NULL || pull->next == LANE_END) {
        pull_end(pull, err);
    } else {
        pull->from = pull->next;
        ask(pull);
    }
}

static int read_page(struct pull *pull, struct update *update, struct error *err)
{
    struct reader reader = reader_of(buffer_slice(&pull->page));
    struct lane *lane = NULL;

    pull->next = read_bounded(&reader, LANE_END);
    if (update_decode(update, reader.rest, err) != 0)
        return err->code;
    if (pull->next <= pull->from || update->head.id != pull->lane->head.id)
        return error_set(err, EBADMSG, "it answered for other messages than were asked for");
    return lane_learn(&lane, pull->lane->queue->queues, &update->head, pull->peer, err);
}

static void on_page(void *context, UNUSED struct peer *peer, const struct error *err,
                    struct slice answer)
{
    struct pull *pull = context;
    struct lane_change change = {0};
    const struct update *update = &change.update;
    struct error unreadable;

    pull->page.size = 0;
    buffer_put_slice(&pull->page, answer);
    if (err != NULL || read_page(pull, &change.update, &unreadable) != 0) {
        update_free(&change.update);
        pull_end(pull, err != NULL ? err : &unreadable);
    } else if (update->finished.count + update->marking_count + update->message_count == 0 &&
               pull->lane->stored_term == pull->lane->head.term) {
        on_stored(pull, NULL);
    } else {
        lane_store(pull->lane, &change, (struct completion){on_stored, pull});
    }
}

static void ask(struct pull *pull)
{
    struct lane *lane = pull->lane;
    struct node *node = queue_node(lane->queue);
    struct survey survey = {.window = {pull->from, LANE_END}};
    struct buffer body = {0};
    struct error err;

    if (queue_check_open(lane->queue, &err) != 0 ||
        scan_window(lane, &survey, &survey.finished, survey_message, &survey, &err) != 0) {
        survey_free(&survey);
        pull_end(pull, &err);
        return;
    }
    buffer_put_u8(&body, QUEUE_FORMAT);
    buffer_put_u64(&body, lane->head.id);
    buffer_put_u8(&body, pull->wants_messages);
    buffer_put_varint(&body, survey.window.first);
    buffer_put_varint(&body, survey.window.end);
    number_runs_encode(&survey.finished, &body);
    number_runs_encode(&survey.held, &body);
    survey_free(&survey);
    net_call(node, pull->peer, ROUTE_PULL, &body, node->config.ack_timeout_ms * PULL_TIMEOUT_FACTOR,
             on_page, pull);
}

void pull_lane(struct lane *lane, struct peer *peer, struct completion completion)
{
    struct pull *pull = allocate(sizeof *pull);

    *pull = (struct pull){
        .lane = lane,
        .peer = peer,
        .completion = completion,
        .wants_messages = store_health(queue_node(lane->queue)->data, NULL) == 0,
        .from = 1,
    };
    ask(pull);
}

static void page_add_message(struct page *page, uint64_t number)
{
    struct buffer body = {0};
    struct message message;

    if (lane_read(page->lane, number, &message, &body, &page->err) != 0) {
        buffer_free(&body);
    } else if (message.damaged) {
        number_runs_add(&page->damaged, (struct number_run){number, number + 1});
        buffer_free(&body);
    } else {
        message.body = buffer_slice(&body);
        update_add_message(&page->update, &message);
        page->size += body.size;
    }
}

static bool page_consider(void *context, const struct message *message)
{
    struct page *page = context;
    struct survey *survey = &page->survey;

    if (survey->rows++ == WINDOW_ROWS_MAX || page->size >= PAGE_BYTES_TARGET) {
        survey->window.end = message->number;
        return false;
    }
    /* What is not confirmed is on its way there already. */
    if (message->damaged || !lane_confirmed(page->lane, message->number) ||
        number_runs_have(&survey->finished, &page->finished_position, message->number))
        return true;
    if (!number_runs_have(&survey->held, &page->held_position, message->number)) {
        if (survey->wants_messages)
            page_add_message(page, message->number);
    } else if (message->mark != 0) {
        update_add_marking(&page->update, message->number, message->mark);
    }
    return page->err.code == 0;
}

static int read_survey(struct page *page, struct queues *queues, const struct request *request)
{
    struct reader reader = reader_of(request->body);
    struct survey *survey = &page->survey;

    if (queue_format_read(&reader, &page->err) != 0)
        return page->err.code;
    page->lane = lane_find(queues, read_u64(&reader));
    survey->wants_messages = read_bounded(&reader, 1) != 0;
    survey->window.first = read_bounded(&reader, LANE_END);
    survey->window.end = read_bounded(&reader, LANE_END);
    number_runs_decode(&survey->finished, &reader);
    number_runs_decode(&survey->held, &reader);
    reader_require(&reader, 0 < survey->window.first && survey->window.first < survey->window.end);
    if (!reader_done(&reader))
        return error_set(&page->err, EBADMSG, "the request is malformed");
    if (page->lane == NULL || !lane_shared_with(page->lane, request->peer))
        return error_set(&page->err, ENOENT, "the two nodes share no such lane");
    return 0;
}

static void serve_pull(void *queues, struct request *request)
{
    struct page page = {0};
    struct buffer answer = {0};
    struct error err;

    if (read_survey(&page, queues, request) == 0 &&
        scan_window(page.lane, &page.survey, &page.update.finished, page_consider, &page, &err) !=
            0)
        page.err = err;
    if (page.err.code != 0) {
        request_refuse(request, &page.err);
    } else {
        page.update.head = page.lane->head;
        buffer_put_varint(&answer, page.survey.window.end);
        update_encode(&page.update, &answer);
        request_answer(request, &answer);
    }
    if (page.damaged.count > 0)
        lane_store_damage(page.lane, &page.damaged, (struct completion){0});
    for (size_t i = 0; i < page.update.message_count; i++)
        free((void *)page.update.messages[i].body.data);
    update_free(&page.update);
    survey_free(&page.survey);
}

void pull_open(struct queues *queues)
{
    net_handle(queues->node, ROUTE_PULL, serve_pull, queues);
}
