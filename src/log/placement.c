/* Which nodes should hold a log. */
#include "src/log/internal.h"

uint64_t logs_stamp(const struct logs *logs)
{
    return logs->changes + logs->cluster_changes + ring_version(logs->node);
}

uint64_t log_position(const struct log *log)
{
    return hash_tag(&log->charter.id);
}

static const struct peer_set *eligible_members(struct logs *logs)
{
    const uint64_t version = ring_version(logs->node);

    if (logs->eligible.count == 0 || logs->eligible_version != version) {
        peer_set_free(&logs->eligible);
        ring_holders(logs->node, 0, QUORUM_ALL, &logs->eligible);
        logs->eligible_version = version;
    }
    return &logs->eligible;
}

static void choose_holders(struct log *log, struct placement *placement)
{
    const struct policy *policy = &log->control.policy;
    const struct peer_set *eligible = eligible_members(log->node->logs);
    struct peer *writer = cluster_find(log->node, &log->control.writer);
    struct peer_set *holders = &placement->holders;
    const bool keeps = writer != NULL && policy->writer_keeps == POLICY_UNSET;

    if (keeps && peer_set_has(eligible, writer))
        peer_set_add(holders, writer);
    placement->quorum_base = ring_holders(log->node, log_position(log), policy->replicas, holders);

    /* A writer that wants to drop its copy gives its place to the next node, if there is one. */
    if (writer != NULL && !keeps && !writer->keep_all && eligible->count > 1 &&
        peer_set_has(holders, writer)) {
        struct peer_set wider = {0};
        const uint64_t replicas = policy->replicas + (policy->replicas != QUORUM_ALL);
        const size_t base = ring_holders(log->node, log_position(log), replicas, &wider);
        if (wider.count > 1) {
            peer_set_free(holders);
            for (size_t i = 0; i < wider.count; i++) {
                if (wider.peers[i] != writer)
                    peer_set_add(holders, wider.peers[i]);
            }
            placement->quorum_base = base - 1;
        }
        peer_set_free(&wider);
    }
    for (size_t i = 0; i < eligible->count; i++) {
        if (eligible->peers[i]->keep_all)
            peer_set_add(holders, eligible->peers[i]);
    }
    placement->quorum_base = MAX(MAX(placement->quorum_base, holders->count), 1);
}

static bool has_whole_batches(const struct log *log)
{
    for (size_t i = 0; i < log->graph.count; i++) {
        if (log->graph.vertices[i].run.keeping == KEEPING_WHOLE)
            return true;
    }
    return false;
}

const struct placement *log_placement(struct log *log)
{
    struct placement *placement = &log->placement;
    const uint64_t version = ring_version(log->node);

    if (placement->current && placement->ring_version == version)
        return placement;
    peer_set_free(&placement->holders);
    choose_holders(log, placement);
    /* Nobody answers a node that was removed, and its copy may be the last. */
    if (cluster_self(log->node)->standing == STANDING_GONE && has_whole_batches(log))
        peer_set_add(&placement->holders, cluster_self(log->node));
    placement->held = peer_set_has(&placement->holders, cluster_self(log->node));
    placement->current = true;
    placement->ring_version = version;
    if (!placement->held)
        log->caught_up = false;
    return placement;
}

bool log_shared_with(struct log *log, const struct peer *peer)
{
    if (!log->stored || !log_exists(log))
        return false;
    const struct placement *placement = log_placement(log);
    return placement->held && peer_set_has(&placement->holders, peer);
}

uint64_t log_cut_for(const struct log *log, const struct peer *peer, uint64_t strand)
{
    return peer->keep_all ? log_own_cut(log, strand) : log_cut(log, strand);
}
