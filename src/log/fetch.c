#include "src/log/fetch.h"

#include "src/log/commit.h"
#include "src/log/pull.h"
#include "src/log/recovery.h"
#include "src/log/writer.h"
#include "src/node/recovery.h"

enum {
    /* An answer serves the reads of the next moment too: one `cat` is several requests. */
    FRESH_MS = 20,
    GAP_REMEMBERED_MS = 2000,
    ROUNDS_MAX = 4096,
};

static int wait_for(struct need *need, enum need_kind kind)
{
    need->kind = kind;
    return EAGAIN;
}

static size_t reads_wanted(struct log *log, const struct need *need)
{
    return quorum_size(need->reads != 0 ? need->reads : log->control.policy.reads,
                       log_placement(log)->quorum_base);
}

/* A writer that drops its copy still has the outline of all that it wrote. */
static bool knows_the_log(struct log *log)
{
    return log_placement(log)->held || (log_is_writer(log) && log->graph.count > 0);
}

/* While the store is salvaged this node has only part of the log, and must not show that as all. */
static bool awaits_salvage(struct log *log)
{
    const struct peer_set *holders = &log_placement(log)->holders;

    if (!recovery_under_way(log->node))
        return false;
    for (size_t i = 0; store_health(log->node->data, NULL) == 0 && i < holders->count; i++) {
        if (!holders->peers[i]->self && peer_usable(holders->peers[i]))
            return false;
    }
    return true;
}

int need_replicas(struct log *log, struct need *need)
{
    const bool own_answer = knows_the_log(log) && (log->caught_up || !log->placement.held);

    if (awaits_salvage(log))
        return need_store(need);
    if (need->asked_replicas || (own_answer && reads_wanted(log, need) == 1) ||
        (need->reads == 0 && env_now_ms(log->node->env) < log->fetching.fresh_until_ms))
        return 0;
    return wait_for(need, NEED_REPLICAS);
}

int need_news(struct need *need)
{
    if (need->asked_replicas)
        return 0;
    need->insist = true;
    return wait_for(need, NEED_REPLICAS);
}

static bool covers(struct height_range outer, struct height_range inner)
{
    return outer.first <= inner.first && inner.last <= outer.last;
}

int need_gap(struct log *log, struct height_range heights, struct need *need)
{
    const struct fetching *fetching = &log->fetching;

    if (covers((struct height_range){need->asked_first, need->asked_last}, heights) ||
        (covers(fetching->gap, heights) && env_now_ms(log->node->env) < fetching->gap_until_ms &&
         (fetching->gap_settled || !need->insist)))
        return 0;
    /* Or a call that meets two lasting holes would ask for them by turns. */
    need->first = need->asked_in_vain ? MIN(heights.first, need->asked_first) : heights.first;
    need->last = need->asked_in_vain ? MAX(heights.last, need->asked_last) : heights.last;
    return wait_for(need, NEED_GAP);
}

int need_gaps(struct log *log, const struct history *history, uint64_t from, struct need *need)
{
    struct height_range all = {0};
    struct gap gap;

    if (history->gap_count == 0)
        return 0;
    for (size_t i = history_reaching(history, from); i < history->count; i++) {
        if (history_gap(history, i, &gap) && gap.heights.last >= from)
            all = (struct height_range){all.first != 0 ? all.first : gap.heights.first,
                                        gap.heights.last};
    }
    return all.first != 0 ? need_gap(log, all, need) : 0;
}

int need_commit(struct log *log, struct need *need)
{
    return need->committed || !writer_has_drafts(log) ? 0 : wait_for(need, NEED_COMMIT);
}

int need_store(struct need *need)
{
    return wait_for(need, NEED_STORE);
}

int need_body(struct log *log, struct point point, struct need *need, struct error *err)
{
    need->first = point.height;
    need->strand = point.strand;
    need->lane = point.lane;
    need->kind = NEED_BODY;
    return log_fail(log, err, EAGAIN, "is held elsewhere");
}

int log_read_stub(struct log *log, const struct run *run, uint64_t height, struct batch *out,
                  struct need *need, struct error *err)
{
    if (run->keeping == KEEPING_OUTLINE) {
        if (need_gap(log, (struct height_range){height, height}, need) != 0)
            return EAGAIN;
        log_fail(log, err, EHOSTUNREACH, "keeps that part on other nodes, and none answers");
        return EHOSTUNREACH;
    }
    const int code = log_read(log, run, height, false, &log->node->logs->stub, out, err);
    return code == EAGAIN ? need_store(need) : code;
}

int view_enter(const struct view *view, bool with_key, const struct history **out,
               struct need *need, struct error *err)
{
    struct log *log = view->log;

    *out = &log->main;
    if (!log_exists(log))
        return log_fail(log, err, ENOENT, "has been destroyed");
    if (with_key && log->charter.policy.encrypt && !log->secrets.can_read)
        return log_fail(log, err, ENOKEY,
                        "is encrypted; bring its key with 'replfs key export' and 'key import'");
    if (with_key && !log->indexed)
        return log_fail(log, err, EBUSY, "is being indexed with its new key; try again shortly");
    log->used_ms = env_now_ms(log->node->env);
    const int code = need_replicas(log, need);
    return code != 0 ? code : log_history(view, out, err);
}

struct fetch {
    struct link link;
    struct log *log;
    struct need *need;
    struct completion completion;
    struct pull pull;
};

static bool every_holder_answered(struct log *log, const struct pull *pull)
{
    return pull->answers + log_placement(log)->held >= log->placement.holders.count;
}

/* Holders that are new or wiped have nothing yet, which does not make the log empty. Its writer
 * goes on regardless. */
static bool only_seems_empty(struct log *log, const struct pull *pull)
{
    return log->graph.count == 0 && !log->caught_up && !log_is_writer(log) && !pull->satisfied &&
           !every_holder_answered(log, pull);
}

static void note_answers(const struct fetch *fetch, const struct error **err, struct error *own)
{
    struct log *log = fetch->log;
    struct need *need = fetch->need;
    const struct pull *pull = &fetch->pull;
    const uint64_t now_ms = env_now_ms(log->node->env);

    if (need->kind == NEED_GAP) {
        need->asked_first = need->first;
        need->asked_last = need->last;
        need->asked_in_vain = !pull->satisfied;
        log->fetching.gap = pull->heights;
        log->fetching.gap_until_ms = now_ms + GAP_REMEMBERED_MS;
        log->fetching.gap_settled = pull->all_answered;
        log->fetching.gap_final = every_holder_answered(log, pull);
    } else if (need->kind == NEED_BODY && !pull->satisfied && log_exists(log)) {
        /* If a holder answered without it, it was trimmed there, and soon will be here. */
        log_fail(log, own, pull->answers > 0 || log_placement(log)->held ? EIO : EHOSTUNREACH,
                 "has records that no holder in reach can give; see 'replfs peers'");
        *err = own;
    } else if (need->kind == NEED_REPLICAS) {
        const size_t wanted = reads_wanted(log, need);
        const size_t answers = only_seems_empty(log, pull) ? 0 : pull->answers + knows_the_log(log);
        if (answers < wanted && need->best_effort) {
            need->asked_replicas = true;
            return;
        }
        if (answers < wanted) {
            log_fail(log, own, EHOSTUNREACH,
                     "needs %zu of its holders for a read, and %zu answered with a copy; see "
                     "'replfs peers'",
                     wanted, answers);
            *err = own;
            return;
        }
        need->asked_replicas = true;
        log->caught_up |= log_placement(log)->held && (pull->satisfied || pull->all_answered);
        log->fetching.fresh_until_ms =
            now_ms + (log->placement.held && wanted == 1 ? GAP_REMEMBERED_MS : FRESH_MS);
    }
}

static void start_next(struct log *log);

static void end_fetch(void *context, const struct error *err)
{
    struct fetch *fetch = context;
    struct log *log = fetch->log;

    complete(fetch->completion, err);
    free(fetch);
    log->fetching.busy = false;
    start_next(log);
}

/* Whether every holder has caught up and still lacks the body. A writer that keeps no copy must go
 * on knowing what it wrote. */
static bool is_lost_everywhere(struct log *log, const struct pull *pull)
{
    return pull->kind == PULL_BODY && !pull->satisfied && log_exists(log) &&
           every_holder_answered(log, pull) && pull->full_copies >= MAX(pull->answers, 1) &&
           (log->placement.held || !log_is_writer(log));
}

/* Kept, the stub would show this node a history that no other has, and that none can read. Those
 * after it go too, and come back if a holder has their batches. */
static void forget_stub(struct fetch *fetch)
{
    struct log *log = fetch->log;
    const struct point lost = fetch->pull.body;
    const struct tip tip = graph_at(&log->graph, (struct place){lost.lane, lost.height})->run.tip;
    struct stretch stretch = {
        .lane = lost.lane, .strand = lost.strand, .first = lost.height, .last = tip.height};

    if (log->placement.held) {
        writer_doubt(log);
        log_note_loss(log, &tip, (struct completion){0});
    }
    log_drop(log, &stretch, (struct completion){end_fetch, fetch});
}

static void fetched(void *context, const struct error *err)
{
    struct fetch *fetch = context;
    struct error own;

    if (err == NULL && is_lost_everywhere(fetch->log, &fetch->pull)) {
        forget_stub(fetch);
        return;
    }
    if (err == NULL)
        note_answers(fetch, &err, &own);
    end_fetch(fetch, err);
}

/* Whether the fetch before this one has done its work too. */
static bool is_needless(struct fetch *fetch)
{
    struct need *need = fetch->need;

    if (need->kind == NEED_REPLICAS)
        return !need->insist && need_replicas(fetch->log, need) == 0;
    if (need->kind == NEED_GAP)
        return need_gap(fetch->log, (struct height_range){need->first, need->last}, need) == 0;
    return false;
}

static void start_pull(struct fetch *fetch)
{
    struct log *log = fetch->log;
    const struct need *need = fetch->need;

    if (need->kind == NEED_REPLICAS) {
        const size_t others = reads_wanted(log, need) - knows_the_log(log);
        fetch->pull = (struct pull){.kind = PULL_NEWS, .wanted = MAX(others, 1)};
    } else if (need->kind == NEED_GAP) {
        fetch->pull = (struct pull){.kind = PULL_GAP, .heights = {need->first, need->last}};
    } else {
        fetch->pull =
            (struct pull){.kind = PULL_BODY, .body = {need->strand, need->first, need->lane}};
    }
    log_pull(log, &fetch->pull, (struct completion){fetched, fetch});
}

/* One at a time for each log, since readers mostly need the same thing. */
static void start_next(struct log *log)
{
    while (!log->fetching.busy && log->fetching.waiting.first != NULL) {
        struct fetch *fetch = CONTAINER_OF(list_pop(&log->fetching.waiting), struct fetch, link);
        if (is_needless(fetch)) {
            fetch->need->asked_replicas |= fetch->need->kind == NEED_REPLICAS;
            complete(fetch->completion, NULL);
            free(fetch);
        } else {
            log->fetching.busy = true;
            start_pull(fetch);
        }
    }
}

/* Every commit of any log wakes those who wait for a writer, so that counts once in a tick. */
static bool is_out_of_rounds(const struct log *log, struct need *need)
{
    const uint64_t tick = log->node->logs->upkeep_ticks;

    need->rounds += need->kind != NEED_WRITER || need->writer_tick != tick;
    need->writer_tick = tick;
    return need->rounds > ROUNDS_MAX;
}

void log_await(struct log *log, struct need *need, struct completion completion)
{
    if (log->node->closing) {
        complete_with(completion, ECANCELED, "the daemon is stopping");
    } else if (is_out_of_rounds(log, need)) {
        complete_with(completion, EIO, "log '%s' keeps changing; try again",
                      shown(log_name(log)).text);
    } else if (need->kind == NEED_COMMIT) {
        need->committed = true;
        writer_await_disk(log, completion);
    } else if (need->kind == NEED_WRITER) {
        writer_await_ready(log, completion);
    } else if (need->kind == NEED_STORE && awaits_salvage(log)) {
        recovery_await(log->node, completion);
    } else if (need->kind == NEED_STORE || need->kind == NEED_NOTHING) {
        log_barrier(log, completion);
    } else {
        struct fetch *fetch = allocate(sizeof *fetch);
        *fetch = (struct fetch){.log = log, .need = need, .completion = completion};
        list_append(&log->fetching.waiting, &fetch->link);
        start_next(log);
    }
}

struct question {
    struct log *log;
    struct need need;
};

static void questioned(void *context, const struct error *err UNUSED)
{
    struct question *question = context;

    question->log->questioning = false;
    free(question);
}

/* No read asks for a batch without records, and a checkpoint that is lost everywhere else would
 * choose this node's main for ever. */
void log_question_stubs(struct log *log)
{
    const bool settled = log->questioned_generation == log->generation;

    log->questioned_generation = log->generation;
    for (size_t i = 0; settled && !log->questioning && i < log->graph.count; i++) {
        const struct run *run = &log->graph.vertices[i].run;
        if (run->keeping != KEEPING_STUBS || !log_placement(log)->held)
            continue;
        struct question *question = allocate(sizeof *question);
        struct error err;
        question->log = log;
        log->questioning = true;
        need_body(log, (struct point){tip_strand(&run->tip), run->first, run->lane},
                  &question->need, &err);
        log_await(log, &question->need, (struct completion){questioned, question});
        return;
    }
}

static void resume(void *context, const struct error *err)
{
    struct attempt *attempt = context;

    if (err != NULL)
        attempt->done(attempt, err);
    else
        log_attempt(attempt);
}

void log_attempt(struct attempt *attempt)
{
    struct error err;
    const int code = attempt->run(attempt, &err);

    if (code == EAGAIN)
        log_await(attempt->log, &attempt->need, (struct completion){resume, attempt});
    else
        attempt->done(attempt, code != 0 ? &err : NULL);
}
