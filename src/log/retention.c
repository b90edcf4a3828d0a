/* Retention: the writer decides what goes, and says so in a signed control. Replicas only obey, so
 * their clocks play no part. */
#include "src/log/fetch.h"
#include "src/log/writer.h"

#include <string.h>

enum {
    AGE_CHECK_MIN_MS = 1000,
    AGE_CHECK_MAX_MS = 3600 * 1000,
    CLOCKS_ASKED = 3,
};

struct trim {
    struct revision revision;
    struct log *log;
    bool by_age;
    int64_t now_ns;
    size_t clocks_awaited;
    bool clock_heard;
    int64_t latest_clock_ns;
};

static struct totals trimmed_so_far(const struct log *log)
{
    const struct totals start = history_start(&log->main);

    return start.records > log->trimmed.records ? start : log->trimmed;
}

/* A quarter of slack keeps the trims few. */
static bool is_too_large(const struct log *log)
{
    const uint64_t limit = log->control.policy.retain_bytes;
    const uint64_t kept =
        log->main.tip.totals.bytes - MIN(trimmed_so_far(log).bytes, log->main.tip.totals.bytes);

    return limit != POLICY_UNSET && kept > limit && kept - limit > limit / 4;
}

/* A batch's time never falls below that of the one before, so one append under a clock that was
 * ahead makes all later ones look young. What this process has seen for long enough is old whatever
 * it says. */
static void watch_age(struct log *log)
{
    const uint64_t age_ms = log->control.policy.retain_age_ms;
    const uint64_t now_ms = env_now_ms(log->node->env);

    if (log->aging == NULL)
        log->aging = allocate(sizeof *log->aging);
    struct aging *aging = log->aging;
    if (aging->epoch != log->epoch || aging->aged_ms != age_ms)
        *aging = (struct aging){.epoch = log->epoch, .aged_ms = age_ms};
    while (aging->count > 0 && now_ms - aging->sightings[0].at_ms >= age_ms) {
        aging->aged_height = aging->sightings[0].height;
        memmove(aging->sightings, aging->sightings + 1, --aging->count * sizeof *aging->sightings);
    }
    if (aging->count == 0 || (aging->count < SIGHTINGS_MAX &&
                              now_ms - aging->sightings[aging->count - 1].at_ms >= age_ms / 8))
        aging->sightings[aging->count++] = (struct sighting){log->main.tip.height, now_ms};
}

static uint64_t aged_height(const struct log *log)
{
    const struct aging *aging = log->aging;

    return aging->epoch == log->epoch && aging->aged_ms == log->control.policy.retain_age_ms
               ? aging->aged_height
               : 0;
}

/* The first batch that may be younger than `oldest_ns`. One that was sealed under a clock that was
 * behind has the very time of the batch before, and is known to be old only once a later one is. */
static int first_young(struct log *log, int64_t oldest_ns, uint64_t *height, struct need *need,
                       struct error *err)
{
    const struct history *main = &log->main;
    struct tip last_old;
    int code = history_search(log, main, MEASURE_TIME, (uint64_t)oldest_ns, height, need, err);

    if (code == ENOENT)
        *height = main->tip.height + 1;
    else if (code != 0)
        return code;
    const struct segment *segment = history_at(main, *height - 1);
    if (segment == NULL)
        return 0;
    code = log_tip_at(log, segment->run, *height - 1, &last_old, need, err);
    if (code == 0)
        code = history_search(log, main, MEASURE_TIME, (uint64_t)last_old.time_ns - 1, height, need,
                              err);
    /* The last has a time of its own only if the one before, which must be at hand, is earlier. */
    if (code == 0 && *height == last_old.height &&
        (*height == 1 ? last_old.time_ns > log->charter.created_ns : *height > main->floor.height))
        ++*height;
    return code;
}

/* The first height to keep. */
static int find_floor(struct trim *trim, uint64_t *floor, struct error *err)
{
    struct log *log = trim->log;
    const struct history *main = &log->main;
    const struct policy *policy = &log->control.policy;
    struct need *need = &trim->revision.attempt.need;
    uint64_t height = 0;
    int code = 0;

    *floor = 0;
    if (is_too_large(log)) {
        code = history_search(log, main, MEASURE_BYTES,
                              main->tip.totals.bytes - policy->retain_bytes, &height, need, err);
        *floor = code == ENOENT ? main->tip.height + 1 : height;
    }
    if ((code == 0 || code == ENOENT) && trim->by_age && policy->retain_age_ms != POLICY_UNSET) {
        const int64_t oldest_ns = MAX(trim->now_ns, 0) - (int64_t)policy->retain_age_ms * NS_PER_MS;
        code = first_young(log, oldest_ns, &height, need, err);
        *floor = MAX(*floor, height);
        *floor = MAX(*floor, aged_height(log) + 1);
    }
    return code == ENOENT ? 0 : code;
}

static void cut_main(const struct history *main, uint64_t floor, struct totals before,
                     struct control *control)
{
    for (size_t i = 0; i < main->count; i++) {
        const struct segment *segment = &main->segments[i];
        const struct lineage *lineage = &segment->run->tip.lineage;
        const bool whole = segment->last < floor;
        if (lineage->starts[0].first < floor)
            control_add_cut(control, &(struct cut){lineage->starts[0].strand,
                                                   whole ? segment->last + 1 : floor,
                                                   whole ? segment->after : before});
        /* Strands that ended inside a hole. */
        for (size_t j = 1; j < lineage->count; j++) {
            if (lineage->starts[j - 1].first <= floor)
                control_add_cut(control, &(struct cut){lineage->starts[j].strand,
                                                       lineage->starts[j - 1].first, before});
        }
        if (!whole)
            break;
    }
}

static bool keeps_strand(const struct history *main, uint64_t floor, uint64_t strand)
{
    for (size_t i = history_reaching(main, floor); i < main->count; i++) {
        if (tip_strand(&main->segments[i].run->tip) == strand)
            return true;
    }
    return false;
}

/* Another branch goes once it is no newer than what main loses. A closed one also goes with the
 * last checkpoint, without which it could become main again. */
static void cut_branches(const struct log *log, uint64_t floor, int64_t time_ns,
                         struct control *control)
{
    const struct marks *marks = &log->marks;
    const bool unpins = marks->checkpoint_count > 0 &&
                        marks->checkpoints[marks->checkpoint_count - 1].point.height < floor;

    for (size_t i = 0; i < log->graph.count; i++) {
        const struct tip *tip = &log->graph.vertices[i].run.tip;
        const bool closed = marks_closing(marks, tip_strand(tip)).closed >= tip->height;
        if ((tip->time_ns <= time_ns || (unpins && closed)) &&
            !keeps_strand(&log->main, floor, tip_strand(tip)))
            control_add_cut(control, &(struct cut){tip_strand(tip), tip->height + 1, tip->totals});
    }
}

/* Returns whether the control lacked any. */
static bool repeat_outranked(struct log *log, struct control *control)
{
    bool lacked = false;

    for (size_t i = 0; i < log->outranked.cut_count; i++) {
        const struct cut *cut = &log->outranked.cuts[i];
        lacked |= control_cut(control, cut->strand).height < cut->height;
        control_add_cut(control, cut);
    }
    control_free(&log->outranked);
    return lacked;
}

static int edit(struct revision *revision, struct control *control, struct error *err)
{
    struct trim *trim = CONTAINER_OF(revision, struct trim, revision);
    struct log *log = trim->log;
    struct tip last = {.time_ns = INT64_MIN};
    struct totals before = {0};
    uint64_t floor = 0;
    int code = find_floor(trim, &floor, err);
    const struct segment *segment = floor > 0 ? history_at(&log->main, floor - 1) : NULL;

    if (code == 0 && floor > 0)
        code = history_before(log, &log->main, floor, &before, &revision->attempt.need, err);
    if (code == 0 && segment != NULL)
        code = log_tip_at(log, segment->run, floor - 1, &last, &revision->attempt.need, err);
    if (code != 0)
        return code;
    const bool repeats = repeat_outranked(log, control);
    /* A trim is a batch too, so one that removes no record would never be the last. */
    if (before.records <= trimmed_so_far(log).records)
        return repeats ? 0 : EALREADY;
    cut_main(&log->main, floor, before, control);
    /* A time that is still to come says nothing of which branch is older. */
    cut_branches(log, floor, last.time_ns <= trim->now_ns ? last.time_ns : INT64_MIN, control);
    log->trimmed = before;
    return 0;
}

static void trimmed(void *context, const struct error *err)
{
    struct trim *trim = context;

    trim->log->retaining = false;
    if (err != NULL)
        trim->log->retain_retry_ms = env_now_ms(trim->log->node->env) + AGE_CHECK_MIN_MS;
    free(trim);
}

/* A clock that has jumped ahead must not erase the log on every replica, so age is judged by the
 * writer's clock only as far as some other member's agrees. */
static void on_clock(void *context, struct peer *peer UNUSED, const struct error *err,
                     struct slice answer)
{
    struct trim *trim = context;
    int64_t clock_ns;

    if (err == NULL && progress_read_clock(answer, &clock_ns)) {
        trim->latest_clock_ns = trim->clock_heard ? MAX(trim->latest_clock_ns, clock_ns) : clock_ns;
        trim->clock_heard = true;
    }
    if (--trim->clocks_awaited > 0)
        return;
    if (trim->clock_heard)
        trim->now_ns = MIN(trim->now_ns, trim->latest_clock_ns);
    else if (cluster_members(trim->log->node)->count > 1)
        trim->by_age = false;
    log_revise(trim->log, &trim->revision);
}

static void ask_clocks(struct trim *trim)
{
    struct node *node = trim->log->node;
    const struct peer_set *members = cluster_members(node);

    trim->clocks_awaited = 1;
    for (size_t i = 0; trim->by_age && i < members->count && trim->clocks_awaited <= CLOCKS_ASKED;
         i++) {
        if (!members->peers[i]->self && peer_usable(members->peers[i])) {
            trim->clocks_awaited++;
            progress_ask_clock(node, members->peers[i], on_clock, trim);
        }
    }
    on_clock(trim, NULL, NULL, (struct slice){0});
}

void log_retain(struct log *log)
{
    const struct policy *policy = &log->control.policy;
    struct env *env = log->node->env;
    struct error err;
    const bool repeats = log->outranked.cut_count > 0;

    if ((policy->retain_bytes == POLICY_UNSET && policy->retain_age_ms == POLICY_UNSET &&
         !repeats) ||
        log->retaining || !log_is_writer(log) || log->control.destroyed || log->node->closing ||
        env_now_ms(env) < log->retain_retry_ms || log_arrange(log, &err) != 0)
        return;
    const bool by_age = policy->retain_age_ms != POLICY_UNSET &&
                        env_now_ms(env) >= log->retain_due_ms &&
                        log->main.tip.totals.records > trimmed_so_far(log).records;
    if (!by_age && !repeats && !is_too_large(log))
        return;
    if (by_age) {
        watch_age(log);
        log->retain_due_ms =
            env_now_ms(env) +
            MIN(MAX(policy->retain_age_ms / 8, AGE_CHECK_MIN_MS / 2), AGE_CHECK_MAX_MS);
    }

    struct trim *trim = allocate(sizeof *trim);
    trim->revision = (struct revision){.edit = edit, .completion = {trimmed, trim}};
    trim->log = log;
    trim->by_age = by_age;
    trim->now_ns = env->wall_ns(env);
    log->retaining = true;
    ask_clocks(trim);
}
