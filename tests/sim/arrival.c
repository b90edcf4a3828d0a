/* The end of a voyage: what a healed cluster must come to. */
#include "tests/sim/voyage.h"

#include "src/cluster/membership.h"
#include "src/log/append.h"
#include "src/log/writer.h"
#include "src/node/directory.h"
#include "src/sync/gossip.h"
#include "tests/sim/logs.h"

#include <inttypes.h>

enum {
    CONVERGENCE_TIMEOUT_MS = 180000,
    POLL_MS = 250,
    STALE_READS_MAX = 16,
    ANSWER_LIFE_MS = 2100, /* Longer than a node that is no holder trusts what it was told. */
};

struct arrival {
    struct voyage *voyage;
    struct error unrest; /* Why the cluster has not converged yet. */
};

static machine_mask members_of(const struct sim *sim)
{
    machine_mask members = 0;

    for (size_t i = 0; i < sim->node_count; i++)
        members |= sim->nodes[i]->retired ? 0 : machine_bit(sim->nodes[i]);
    return members;
}

static bool has(machine_mask mask, size_t index)
{
    return (mask >> index & 1) != 0;
}

/* What an operator would repeat, since a restored or dead disk may have been all that knew of it.
 */
static void repeat_orders(struct voyage *voyage)
{
    struct sim *sim = voyage->sim;
    const machine_mask members = members_of(sim);
    struct buffer entries = {0};
    struct sim_wait wait;

    for (size_t i = 0; i < sim->node_count; i++) {
        if (has(members, i))
            membership_introduce(sim->nodes[i]->node, &entries);
    }
    for (size_t i = 0; i < sim->node_count; i++) {
        if (!has(members, i))
            continue;
        membership_admit(sim->nodes[i]->node, buffer_slice(&entries), sim_completion(&wait));
        sim_succeed(sim, &wait);
        for (size_t j = 0; j < sim->node_count; j++) {
            if (has(voyage->gone, j))
                membership_remove(sim->nodes[i]->node, sim->nodes[j]->config.name,
                                  (struct completion){0});
        }
    }
    buffer_free(&entries);
}

static machine_mask holders_seen_by(const struct sim_node *node, const char *name)
{
    struct peer_set set = {0};
    machine_mask holders = 0;
    struct error err;

    sim_require(node->sim, log_directory.where(node->node, name, NULL, &set, &err) == 0, "%s",
                err.text);
    for (size_t i = 0; i < node->sim->node_count; i++) {
        const struct sim_node *other = node->sim->nodes[i];
        if (!other->retired && peer_set_has(&set, sim_peer(node, other)))
            holders |= machine_bit(other);
    }
    /* A holder that is gone stands for a member list that is still out of date. */
    if ((size_t)__builtin_popcount(holders) != set.count)
        holders = 0;
    peer_set_free(&set);
    return holders;
}

static int check_batch(const struct sim *sim, const struct ledger_batch *batch,
                       machine_mask holders, struct error *err)
{
    const struct ledger_log *log = batch->log;
    machine_mask archives = 0;
    machine_mask writers = 0;
    const bool trimmed = ledger_is_trimmed_on(batch, sim->nodes[__builtin_ctz(members_of(sim))]);

    for (size_t i = 0; i < sim->node_count; i++) {
        const struct sim_node *node = sim->nodes[i];
        archives |= node->config.keep_all ? machine_bit(node) : 0;
        if (log->charter.policy.writer_keeps != POLICY_UNSET &&
            public_key_equal(&node->id, &log->charter.creator))
            writers |= machine_bit(node);
    }
    const machine_mask expected = trimmed || batch->holders == 0 ? 0 : holders;
    const machine_mask free_to_keep = trimmed ? archives : writers;
    if (((batch->holders ^ expected) & ~(free_to_keep & ~expected)) == 0)
        return 0;
    return error_set(
        err, EAGAIN, "log %s, strand %" PRIx64 ", height %" PRIu64 " is on %x and should be on %x",
        log->charter.name, tip_strand(&batch->tip), batch->tip.height, batch->holders, expected);
}

/* Every disk that knew of it was destroyed. */
static bool is_forgotten(const struct sim *sim, const struct ledger_log *log)
{
    for (size_t i = 0; i < sim->node_count; i++) {
        if (!sim->nodes[i]->retired && log_by_id(sim->nodes[i]->node, &log->charter.id) != NULL)
            return false;
    }
    return true;
}

static int check_log(const struct sim *sim, const struct ledger_log *log, struct error *err)
{
    const machine_mask members = members_of(sim);
    const size_t first = (size_t)__builtin_ctz(members);
    const bool destroyed = log->copies[first].control.destroyed;
    machine_mask holders = 0;

    if (is_forgotten(sim, log))
        return 0;
    for (size_t i = 0; i < sim->node_count; i++) {
        if (!has(members, i))
            continue;
        if (!hash_equal(&log->copies[i].control_hash, &log->copies[first].control_hash) ||
            (!destroyed && log_find(sim->nodes[i]->node, log->charter.name) == NULL))
            return error_set(err, EAGAIN, "n%zu and n%zu have other settings of log %s", first, i,
                             log->charter.name);
        if (destroyed)
            continue;
        const machine_mask seen = holders_seen_by(sim->nodes[i], log->charter.name);
        if (seen == 0 || (i != first && seen != holders))
            return error_set(err, EAGAIN, "n%zu names other holders of log %s", i,
                             log->charter.name);
        holders = seen;
    }
    for (size_t i = 0; i < log->batch_count; i++) {
        if (check_batch(sim, log->batches[i], holders, err) != 0)
            return err->code;
    }
    return 0;
}

/* A node that only dials out notices a lost poll when that times out. */
static int check_links(const struct sim *sim, struct error *err)
{
    for (size_t i = 0; i < sim->node_count; i++) {
        if (sim->nodes[i]->retired)
            continue;
        const struct peer_set *members = cluster_members(sim->nodes[i]->node);
        for (size_t j = 0; j < members->count; j++) {
            if (peer_linked(members->peers[j]) && !peer_usable(members->peers[j]))
                return error_set(err, EAGAIN, "n%zu cannot call %s", i, members->peers[j]->name);
        }
    }
    return 0;
}

static bool converged(void *context)
{
    struct arrival *arrival = context;
    struct voyage *voyage = arrival->voyage;

    voyage_see_off(voyage);
    ledger_update(&voyage->ledger);
    sim_require(voyage->sim, voyage->ledger.broken.code == 0, "%s", voyage->ledger.broken.text);
    const machine_mask leaving = voyage->leaving & members_of(voyage->sim);
    if (leaving != 0) {
        /* It may have been refused, with no other member in reach. */
        membership_leave(voyage->sim->nodes[__builtin_ctz(leaving)]->node, (struct completion){0});
        error_set(&arrival->unrest, EAGAIN, "nodes %x are still leaving", leaving);
        return false;
    }
    for (size_t i = 0; i < voyage->ledger.log_count; i++) {
        if (check_log(voyage->sim, voyage->ledger.logs[i], &arrival->unrest) != 0)
            return false;
    }
    return check_links(voyage->sim, &arrival->unrest) == 0;
}

static void demand_convergence(struct voyage *voyage)
{
    struct arrival arrival = {.voyage = voyage};

    sim_require(voyage->sim,
                sim_poll(voyage->sim, converged, &arrival, POLL_MS, CONVERGENCE_TIMEOUT_MS),
                "no convergence: %s", arrival.unrest.text);
}

static void demand_sync(struct sim *sim)
{
    json_t *behind = json_array();
    struct sim_wait wait;

    gossip_sync(sim_any_running(sim)->node, CONVERGENCE_TIMEOUT_MS, behind, sim_completion(&wait));
    sim_require(sim, sim_await(sim, &wait) == 0, "sync fails: %s", json_dumps(behind, 0));
    json_decref(behind);
}

static void demand_appends(struct voyage *voyage)
{
    for (size_t i = 0; i < VOYAGE_LOGS; i++) {
        struct log *log = voyage_find(&voyage->logs[i], voyage->logs[i].writer);
        const struct posting posting = {
            .path = "events", .body = slice_text("the end\n"), .by_line = true};
        struct posted posted;
        struct sim_wait wait;
        if (log == NULL || voyage->logs[i].writer->config.keep_all)
            continue;
        log_post(log, &posting, &posted, sim_completion(&wait));
        sim_require(voyage->sim, sim_await(voyage->sim, &wait) == 0, "cannot append to %s: %s",
                    log_name(log), wait.err.text);
    }
}

/* Whether every disk with some batch of the log was destroyed. A node that is no holder may still
 * know of that batch, and then rightly fails to read it. */
static bool has_lost_batch(const struct ledger *ledger, const struct hash *id,
                           const struct sim_node *node)
{
    for (size_t i = 0; i < ledger->log_count; i++) {
        const struct ledger_log *log = ledger->logs[i];
        for (size_t j = 0; hash_equal(&log->charter.id, id) && j < log->batch_count; j++) {
            if (log->batches[j]->holders == 0 && !ledger_is_trimmed_on(log->batches[j], node))
                return true;
        }
    }
    return false;
}

/* The log, if the node must see in it what every other does. An archive also shows what is trimmed.
 */
static struct log *readable(const struct voyage *voyage, const struct voyage_log *log,
                            const struct sim_node *node)
{
    struct log *found = node->retired || node->config.keep_all ? NULL : voyage_find(log, node);

    if (found == NULL || (log_policy(found)->encrypt != 0 && node != log->writer))
        return NULL;
    return has(holders_seen_by(node, log_name(found)), node->index) ||
                   !has_lost_batch(&voyage->ledger, &log->id, node)
               ? found
               : NULL;
}

static void trace_copy(const struct sim_node *node, struct log *log)
{
    static const char *const keepings[] = {"outline", "stubs", "whole"};

    sim_trace(node->sim, "n%zu %s %s, revision %" PRIu64 ", main at %" PRIx64 ":%" PRIu64,
              node->index, log_placement(log)->held ? "holds" : "knows", log_name(log),
              log->control.revision, tip_strand(&log->main.tip), log->main.tip.height);
    for (size_t i = 0; i < log->graph.count; i++) {
        const struct run *run = &log->graph.vertices[i].run;
        sim_trace(node->sim,
                  "    %" PRIx64 ":%" PRIu64 "-%" PRIu64 " %s, to record %" PRIu64 ", cut %" PRIu64,
                  tip_strand(&run->tip), run->first, run->tip.height, keepings[run->keeping],
                  run->tip.totals.records, log_cut(log, tip_strand(&run->tip)));
    }
}

static void demand_one_stream(struct voyage *voyage, const struct voyage_log *log)
{
    struct sim *sim = voyage->sim;
    const struct sim_node *first = NULL;
    struct hash expected = {0};

    for (size_t i = 0; i < sim->node_count; i++) {
        struct log *found = readable(voyage, log, sim->nodes[i]);
        struct buffer stream = {0};
        struct error err;
        if (found == NULL)
            continue;
        int code = ESTALE;
        /* Each run that turns out to be lost everywhere ends one read. */
        for (size_t tries = 0; (code == ESTALE || code == EIO) && tries < STALE_READS_MAX;
             tries++) {
            stream.size = 0;
            code = sim_stream(sim->nodes[i], found, &stream, &err);
        }
        trace_copy(sim->nodes[i], found);
        sim_require(sim, code == 0, "n%zu cannot read the stream: %s", i, err.text);
        const struct hash hash = hash_of(buffer_slice(&stream));
        sim_trace(sim, "n%zu reads %zu bytes of %s", i, stream.size, log_name(found));
        buffer_free(&stream);
        sim_require(sim, first == NULL || hash_equal(&hash, &expected),
                    "n%zu and n%zu read other streams of %s", first->index, i, log_name(found));
        first = sim->nodes[i];
        expected = hash;
    }
}

static void demand_promises_kept(struct voyage *voyage, const struct voyage_log *log)
{
    for (size_t i = 0; i < voyage->promise_count; i++) {
        const struct promise *promise = &voyage->promises[i];
        struct sim_node *node = sim_any_running(voyage->sim);
        struct log *found = readable(voyage, log, node);
        struct buffer body = {0};
        struct error err = {0};
        if (found == NULL || !hash_equal(&promise->log, &log->id))
            continue;
        const int code = sim_record(node, view_main(found), promise->address, &body, &err);
        const bool trimmed = ledger_is_trimmed_on(promise->batch, node);
        /* One that was trimmed before it was acknowledged has only a number, as other branches do.
         */
        sim_require(voyage->sim,
                    !trimmed || promise->batch->merged || promise->address.hash_size == 0 ||
                        code != 0,
                    "n%zu serves %.10s, which is trimmed", node->index, promise->body.text);
        sim_require(
            voyage->sim,
            trimmed || promise->batch->holders == 0 ||
                (code == 0 && slice_equal(buffer_slice(&body), slice_text(promise->body.text))),
            "n%zu does not give %.10s at %s: %s", node->index, promise->body.text,
            address_format(&promise->address).text, err.text);
        buffer_free(&body);
    }
}

/* Gossip passes by a writer that is no holder: it hears of a fork only when it next asks. */
static uint64_t settling_ms(const struct voyage *voyage)
{
    for (size_t i = 0; i < VOYAGE_LOGS; i++) {
        struct log *log = voyage_find(&voyage->logs[i], voyage->logs[i].writer);
        if (log != NULL && !log_placement(log)->held)
            return WRITER_LISTEN_MS + ANSWER_LIFE_MS;
    }
    return ANSWER_LIFE_MS;
}

void voyage_arrive(struct voyage *voyage)
{
    struct sim *sim = voyage->sim;

    sim_require(sim, voyage->ledger.broken.code == 0, "%s", voyage->ledger.broken.text);
    sim_heal(sim);
    if (voyage->backup != NULL && voyage->backup->node != NULL) {
        sim_run(sim, 2000);
        voyage_retire(voyage, voyage->backup);
    }
    voyage_see_off(voyage);
    repeat_orders(voyage);
    demand_convergence(voyage);
    demand_sync(sim);
    demand_appends(voyage);
    sim_run(sim, ANSWER_LIFE_MS);
    demand_convergence(voyage);
    sim_run(sim, settling_ms(voyage));
    for (size_t i = 0; i < VOYAGE_LOGS; i++) {
        demand_one_stream(voyage, &voyage->logs[i]);
        demand_promises_kept(voyage, &voyage->logs[i]);
    }
    demand_convergence(voyage);
}
