#include "tests/sim/voyage.h"

#include "src/cluster/membership.h"
#include "src/log/append.h"
#include "src/log/ingest.h"
#include "src/node/directory.h"
#include "src/sync/gossip.h"
#include "tests/sim/forge.h"
#include "tests/sim/logs.h"

#include <inttypes.h>
#include <stdio.h>

enum {
    SHARERS_MIN = 3, /* Members that listen and are not on their way out. */
    MACHINES_MAX = 9,
};

/* An append under way. */
struct appending {
    struct voyage *voyage;
    const struct voyage_log *log;
    struct label body;
    struct posted posted;
};

struct log *voyage_find(const struct voyage_log *log, const struct sim_node *node)
{
    struct log *found = node->node != NULL ? log_by_id(node->node, &log->id) : NULL;

    return found != NULL && log_exists(found) ? found : NULL;
}

static void on_appended(void *context, const struct error *err)
{
    struct appending *appending = context;
    struct voyage *voyage = appending->voyage;

    sim_trace(voyage->sim, "%.10s: %s", appending->body.text, err != NULL ? err->text : "done");
    if (err == NULL) {
        voyage->promises = grow(voyage->promises, voyage->promise_count, sizeof *voyage->promises);
        voyage->promises[voyage->promise_count++] = (struct promise){
            .log = appending->log->id,
            .address = appending->posted.last,
            .body = appending->body,
            .batch = ledger_acknowledge(&voyage->ledger, slice_text(appending->body.text),
                                        appending->log->acks),
        };
        voyage->totals.acknowledged++;
    }
    free(appending);
}

void voyage_append(struct voyage *voyage, const struct voyage_log *log, struct sim_node *node)
{
    struct log *found = voyage_find(log, node);

    if (found == NULL)
        return;
    struct appending *appending = allocate(sizeof *appending);
    appending->voyage = voyage;
    appending->log = log;
    snprintf(appending->body.text, sizeof appending->body.text, "record %03" PRIu64 " %080d\n",
             voyage->serial++, 0);
    sim_trace(voyage->sim, "n%zu appends %.10s to %s", node->index, appending->body.text,
              log_name(found));
    const struct posting posting = {.path = sim_chance(voyage->sim, 800) ? "events" : "a/b",
                                    .body = slice_text(appending->body.text),
                                    .by_line = true};
    log_post(found, &posting, &appending->posted, (struct completion){on_appended, appending});
}

static const struct voyage_log *any_log(struct voyage *voyage)
{
    return &voyage->logs[sim_random(voyage->sim, VOYAGE_LOGS)];
}

/* The writer, or sometimes its running clone. */
static struct sim_node *any_writer(struct voyage *voyage, const struct voyage_log *log)
{
    const bool cloned = voyage->backup_of == log->writer && voyage->backup->node != NULL;

    return cloned && sim_chance(voyage->sim, 500) ? voyage->backup : log->writer;
}

static void append(struct voyage *voyage)
{
    const struct voyage_log *log = any_log(voyage);

    for (uint64_t count = 1 + sim_random(voyage->sim, 3); count > 0; count--) {
        voyage_append(voyage, log, any_writer(voyage, log));
        sim_run(voyage->sim, sim_random(voyage->sim, 20));
    }
}

static void disturb(struct voyage *voyage)
{
    sim_disturb(voyage->sim);
}

/* Under faults it may fail, but what it gives must be whole records of that log. */
static void read_somewhere(struct voyage *voyage)
{
    struct sim_node *node = sim_any_running(voyage->sim);
    struct log *log = node != NULL ? voyage_find(any_log(voyage), node) : NULL;
    struct buffer stream = {0};
    struct error err;

    if (log == NULL)
        return;
    sim_trace(voyage->sim, "n%zu reads %s", node->index, log_name(log));
    sim_stream(node, log, &stream, &err);
    ledger_update(&voyage->ledger);
    for (size_t start = 0, at = 0; at < stream.size; at++) {
        if (stream.data[at] != '\n' && at + 1 < stream.size)
            continue;
        const struct slice line = slice_part(buffer_slice(&stream), start, at + 1 - start);
        const struct ledger_batch *batch = map_get(&voyage->ledger.by_record, line);
        /* A writer sees its records before they are on disk. */
        sim_require(voyage->sim,
                    batch != NULL ? hash_equal(&batch->log->charter.id, log_id(log))
                                  : log_is_writer(log),
                    "n%zu read a line that nobody wrote to %s", node->index, log_name(log));
        start = at + 1;
    }
    buffer_free(&stream);
}

static void wipe(struct voyage *voyage)
{
    struct sim_node *node = sim_any_running(voyage->sim);

    if (node == NULL)
        return;
    sim_crash(node);
    ledger_forgive(&voyage->ledger, node);
    sim_wipe(node);
    sim_start(node);
    voyage->totals.wipes++;
}

static void back_up(struct voyage *voyage)
{
    struct sim_node *writer = any_log(voyage)->writer;

    if (voyage->backup != NULL || writer->retired)
        return;
    voyage->backup = sim_clone(writer);
    voyage->backup_of = writer;
}

/* Brings the backup to life, in place of the writer or beside it. */
static void fork_writer(struct voyage *voyage)
{
    struct sim_node *node = voyage->backup_of;

    if (node == NULL || node->retired || voyage->backup->node != NULL) {
        back_up(voyage);
        return;
    }
    if (sim_chance(voyage->sim, 300)) {
        node = voyage->backup;
    } else {
        if (node->node != NULL)
            sim_crash(node);
        ledger_forgive(&voyage->ledger, node);
        sim_restore(node, voyage->backup);
    }
    ledger_inspect(&voyage->ledger, node);
    if (sim_chance(voyage->sim, 600))
        sim_isolate(node, true);
    sim_start(node);
    for (size_t i = 0; i < VOYAGE_LOGS; i++) {
        if (voyage->logs[i].writer == voyage->backup_of)
            voyage_append(voyage, &voyage->logs[i], node);
    }
    voyage->totals.forks++;
}

static void join(struct voyage *voyage)
{
    struct sim_node *member = sim_any_running(voyage->sim);

    if (member == NULL || voyage->sim->node_count >= MACHINES_MAX)
        return;
    struct sim_node *node = sim_add(voyage->sim);
    sim_start(node);
    voyage->totals.joins += sim_join(node, member) == 0;
}

/* A running member that the cluster can do without, or NULL. */
static struct sim_node *any_spare(struct voyage *voyage)
{
    struct sim *sim = voyage->sim;
    struct sim_node *spare = sim_any_running(sim);
    size_t sharers = 0;

    /* Only founders count, since a newcomer may be known to few. */
    for (size_t i = 0; i < voyage->founders; i++) {
        const struct sim_node *node = sim->nodes[i];
        sharers += node != spare && !node->retired && node->config.address[0] != '\0' &&
                   (voyage->leaving & machine_bit(node)) == 0;
    }
    return sharers >= SHARERS_MIN ? spare : NULL;
}

static void leave(struct voyage *voyage)
{
    struct sim_node *node = any_spare(voyage);

    if (node == NULL)
        return;
    sim_trace(voyage->sim, "n%zu leaves", node->index);
    voyage->leaving |= machine_bit(node);
    membership_leave(node->node, (struct completion){0});
}

void voyage_retire(struct voyage *voyage, struct sim_node *node)
{
    if (node->node != NULL)
        sim_crash(node);
    ledger_forgive(&voyage->ledger, node);
    node->retired = true;
}

static void depart(struct voyage *voyage, struct sim_node *node)
{
    voyage_retire(voyage, node);
    voyage->gone |= machine_bit(node);
    voyage->totals.departures++;
}

void voyage_see_off(struct voyage *voyage)
{
    for (size_t i = 0; i < voyage->sim->node_count; i++) {
        struct sim_node *node = voyage->sim->nodes[i];
        if (node->retired || node->node == NULL ||
            cluster_self(node->node)->standing != STANDING_GONE)
            continue;
        /* Its clone may have done the leaving. */
        if (node != voyage->backup_of || voyage->backup->starts == 0)
            ledger_see_off(&voyage->ledger, node);
        depart(voyage, node);
    }
}

static void expel(struct voyage *voyage)
{
    struct sim_node *victim = any_spare(voyage);
    struct sim_node *node = sim_any_running(voyage->sim);

    if (victim == NULL || victim == node)
        return;
    sim_trace(voyage->sim, "n%zu dies, and n%zu removes it", victim->index, node->index);
    depart(voyage, victim);
    membership_remove(node->node, victim->config.name, (struct completion){0});
}

static uint64_t random_replicas(struct sim *sim)
{
    static const uint64_t choices[] = {2, 3, 3, QUORUM_ALL};

    return choices[sim_random(sim, COUNT_OF(choices))];
}

static uint64_t random_retention(struct sim *sim)
{
    return sim_chance(sim, 400) ? 200 + sim_random(sim, 1000) : POLICY_UNSET;
}

static void change_settings(struct voyage *voyage)
{
    const struct voyage_log *log = any_log(voyage);
    struct sim_node *node = any_writer(voyage, log);
    struct log *found = voyage_find(log, node);

    if (found == NULL)
        return;
    struct policy policy = *log_policy(found);
    policy.replicas = random_replicas(voyage->sim);
    policy.retain_bytes = random_retention(voyage->sim);
    sim_trace(voyage->sim, "n%zu sets %s to %" PRIu64 " replicas", node->index, log_name(found),
              policy.replicas);
    log_directory.set_policy(node->node, log_name(found), &policy, (struct completion){0});
}

static void destroy(struct voyage *voyage)
{
    const struct voyage_log *log = &voyage->logs[0];
    struct log *found = voyage_find(log, log->writer);

    if (found == NULL || sim_chance(voyage->sim, 700))
        return;
    sim_trace(voyage->sim, "n%zu destroys %s", log->writer->index, log_name(found));
    log_directory.destroy(log->writer->node, log_name(found), (struct completion){0});
}

static void on_merged(void *merged, const struct error *err UNUSED)
{
    free(merged);
}

/* Merges a branch if there is one, else makes a checkpoint. */
static void tidy(struct voyage *voyage)
{
    const struct voyage_log *log = any_log(voyage);
    struct log *found = voyage_find(log, log->writer);
    struct branch *branches = NULL;
    struct label name;
    struct error err;
    size_t count = 0;

    if (found == NULL || log_branches(found, &branches, &count, &(struct need){0}, &err) != 0)
        return;
    sim_trace(voyage->sim, "n%zu tidies %s", log->writer->index, log_name(found));
    if (count > 1 && sim_chance(voyage->sim, 600)) {
        uint64_t *merged = allocate(sizeof *merged);
        log_merge(found, branches[1].name.text, merged, (struct completion){on_merged, merged});
    } else {
        snprintf(name.text, sizeof name.text, "mark%" PRIu64, voyage->serial++);
        log_checkpoint(found, name.text,
                       count > 1 ? branches[sim_random(voyage->sim, count)].name.text : NULL,
                       (struct completion){0});
    }
    free(branches);
}

void voyage_forge(struct voyage *voyage)
{
    struct sim_node *node = sim_any_running(voyage->sim);
    struct buffer parcel = {0};
    struct secret stranger;
    struct forge forge;

    if (node == NULL)
        return;
    sim_random_bytes(voyage->sim, &stranger, sizeof stranger);
    forge_open(&forge, &stranger, "forged", 3);
    forge.charter.id = any_log(voyage)->id;
    struct tip tip = forge_root(&forge, 1 + sim_random(voyage->sim, UINT32_MAX));
    parcel_put(&parcel, &forge.charter.id, (struct slice){0}, (struct slice){0});
    forge_record(&forge, &tip, slice_text("forged\n"), &parcel);
    log_ingest(node->node, buffer_slice(&parcel), INGEST_PUSH, (struct completion){0});
    buffer_free(&parcel);
    forge_close(&forge);
    voyage->totals.forgeries++;
}

static void idle(struct voyage *voyage)
{
    sim_run(voyage->sim, sim_random(voyage->sim, 6000));
}

static const struct step {
    uint32_t weight;
    void (*take)(struct voyage *voyage);
} steps_by_weight[] = {
    {40, append},     {20, disturb}, {6, read_somewhere},  {3, wipe},
    {5, fork_writer}, {2, join},     {2, leave},           {1, expel},
    {1, destroy},     {5, tidy},     {4, change_settings}, {2, voyage_forge},
    {4, idle},
};

static void take_step(struct voyage *voyage)
{
    const struct step *step = steps_by_weight;
    uint64_t total = 0;

    for (size_t i = 0; i < COUNT_OF(steps_by_weight); i++)
        total += steps_by_weight[i].weight;
    for (uint64_t pick = sim_random(voyage->sim, total); pick >= step->weight; step++)
        pick -= step->weight;
    step->take(voyage);
}

void voyage_travel(struct voyage *voyage, size_t steps)
{
    for (size_t i = 0; i < steps && voyage->ledger.broken.code == 0; i++) {
        take_step(voyage);
        /* Often no time at all, so that faults strike in the middle of things. */
        sim_run(voyage->sim, sim_random(voyage->sim, 1 + sim_random(voyage->sim, 600)) / 2);
        voyage_see_off(voyage);
    }
}

static void create_log(struct voyage *voyage, size_t index)
{
    struct sim *sim = voyage->sim;
    struct voyage_log *log = &voyage->logs[index];
    struct policy policy = policy_default(DIRECTORY_LOG);
    struct sim_wait wait;
    struct label name;

    snprintf(name.text, sizeof name.text, "log%zu", index);
    policy.replicas = random_replicas(sim);
    policy.acks = log->acks = index == 0 ? 1 : 1 + sim_random(sim, 2);
    policy.retain_bytes = random_retention(sim);
    policy.writer_keeps = sim_chance(sim, 200) ? sim_random(sim, 400) : POLICY_UNSET;
    policy.encrypt = sim_chance(sim, 150);
    log->writer = sim_any_running(sim);
    log_directory.create(log->writer->node, name.text, &policy, sim_completion(&wait));
    sim_succeed(sim, &wait);
    log->id = *log_id(sim_log(log->writer, name.text));
    sim_trace(sim, "n%zu creates %s: %" PRIu64 " replicas, %" PRIu64 " acks, keeps %" PRId64,
              log->writer->index, name.text, policy.replicas, policy.acks,
              (int64_t)policy.writer_keeps);
}

static void on_stepped(void *ledger)
{
    ledger_update(ledger);
}

void voyage_begin(struct voyage *voyage, struct sim *sim)
{
    json_t *behind = json_array();
    struct sim_wait wait;

    *voyage = (struct voyage){.sim = sim, .ledger = {.sim = sim}};
    voyage->founders = SHARERS_MIN + (size_t)sim_random(sim, 4);
    sim->hooks = (struct sim_hooks){.context = &voyage->ledger, .stepped = on_stepped};
    if (sim_chance(sim, 300)) {
        sim->config.dead_after_ms = 4000;
        sim->config.replace_after_ms = 1000;
    }
    for (size_t i = 0; i < voyage->founders; i++) {
        struct sim_node *node = sim_add(sim);
        if (i == SHARERS_MIN && sim_chance(sim, 300))
            node->config.address[0] = '\0';
        node->config.keep_all = i == SHARERS_MIN + 1 && sim_chance(sim, 300);
        sim_start(node);
    }
    sim_cluster(sim, 0);
    for (size_t i = 0; i < VOYAGE_LOGS; i++)
        create_log(voyage, i);
    gossip_sync(sim->nodes[0]->node, 10000, behind, sim_completion(&wait));
    sim_succeed(sim, &wait);
    json_decref(behind);
}

void voyage_end(struct voyage *voyage)
{
    for (size_t i = 0; i < voyage->sim->node_count; i++) {
        if (voyage->sim->nodes[i]->node != NULL)
            sim_crash(voyage->sim->nodes[i]);
    }
    voyage->sim->hooks = (struct sim_hooks){0};
    voyage->totals.drops = voyage->ledger.drops;
    voyage->totals.trims = voyage->ledger.trims;
    ledger_free(&voyage->ledger);
    free(voyage->promises);
}
