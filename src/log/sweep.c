/* Deleting what is trimmed or destroyed, and stubs that nobody has read for a while. */
#include "src/log/commit.h"

/* Fetching them again costs a request for each thousand batches. */
enum {
    STUBS_KEPT_MS = 5 * 60 * 1000
};

static struct stretch whole_run(const struct run *run)
{
    return (struct stretch){
        .lane = run->lane,
        .strand = tip_strand(&run->tip),
        .first = run->first,
        .last = run->tip.height,
    };
}

static bool ends_on_main(struct log *log, const struct run *run)
{
    struct error err;
    const struct segment *segment =
        log_arrange(log, &err) == 0 ? history_at(&log->main, run->tip.height) : NULL;

    return segment != NULL && segment->run == run;
}

/* Other branches go first: one that outlasted the checkpoint which closed it could be main for a
 * moment, and be appended to. */
static bool find_trimmed(struct log *log, struct stretch *out)
{
    const struct control *control = &log->control;
    bool found = false;

    if (!control->destroyed && control->cut_count == 0)
        return false;
    for (size_t i = 0; i < log->graph.count; i++) {
        const struct run *run = &log->graph.vertices[i].run;
        const uint64_t cut = log_own_cut(log, tip_strand(&run->tip));
        if (run->first >= cut)
            continue;
        const bool urgent = control->destroyed || !ends_on_main(log, run);
        if (urgent || !found) {
            *out = whole_run(run);
            out->last = MIN(out->last, cut - 1);
            out->after = control_cut(control, out->strand).before;
        }
        if (urgent)
            return true;
        found = true;
    }
    return found;
}

static bool find_unused(struct log *log, struct stretch *out)
{
    const bool writes = log_is_writer(log);
    /* A writer reads its log with every append, but not the old stubs. */
    const uint64_t used_ms = writes ? log->fetched_ms : log->used_ms;

    if (env_now_ms(log->node->env) < used_ms + STUBS_KEPT_MS || log_placement(log)->held)
        return false;
    for (size_t i = 0; i < log->graph.count; i++) {
        const struct run *run = &log->graph.vertices[i].run;
        if (run->keeping == KEEPING_STUBS || (run->keeping == KEEPING_OUTLINE && !writes)) {
            *out = whole_run(run);
            out->leave_outline = writes;
            return true;
        }
    }
    return false;
}

/* The change of the graph starts the next sweep. */
static void swept(void *log, const struct error *err UNUSED)
{
    ((struct log *)log)->sweeping = false;
}

void log_sweep(struct log *log)
{
    struct stretch stretch;

    if (log->sweeping || log->graph.count == 0 || log->node->closing ||
        !(find_trimmed(log, &stretch) || find_unused(log, &stretch)))
        return;
    log->sweeping = true;
    log_drop(log, &stretch, (struct completion){swept, log});
}
