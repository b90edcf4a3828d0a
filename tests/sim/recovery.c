#include "tests/sim/recovery.h"

#include "src/cluster/membership.h"
#include "tests/sim/forge.h"
#include "tests/sim/logs.h"

enum {
    RECOVERY_TIMEOUT_MS = 30000
};

struct trial {
    struct sim_node **order; /* The wiped ones first. */
    size_t wiped;
    size_t recovered;
    const struct hash *log;
    size_t records;
};

/* Joining one by one would take a million messages, so every node gets a copy of the stores of the
 * first, which has admitted them all. */
static void form_cluster(struct sim *sim, size_t count, struct slice parcel)
{
    struct sim_node *first = sim->nodes[0];
    struct buffer entries = {0};
    struct sim_wait wait;

    for (size_t i = 1; i < count; i++) {
        struct sim_node *node = sim_add(sim);
        sim_start(node);
        membership_introduce(node->node, &entries);
        sim_crash(node);
    }
    sim_start(first);
    sim_deliver(first, parcel);
    membership_admit(first->node, buffer_slice(&entries), sim_completion(&wait));
    sim_succeed(sim, &wait);
    buffer_free(&entries);
    sim_stop(first);
    for (size_t i = 1; i < count; i++)
        sim_restore(sim->nodes[i], first);
    for (size_t i = 0; i < count; i++)
        sim_start(sim->nodes[i]);
}

static bool all_recovered(void *context)
{
    struct trial *trial = context;

    while (trial->recovered < trial->wiped &&
           sim_batches_held(trial->order[trial->recovered], trial->log) == trial->records)
        trial->recovered++;
    return trial->recovered == trial->wiped;
}

static double run_trial(struct sim *sim, struct trial *trial)
{
    for (size_t i = 0; i < trial->wiped; i++) {
        const size_t pick = i + (size_t)sim_random(sim, sim->node_count - i);
        struct sim_node *node = trial->order[pick];
        trial->order[pick] = trial->order[i];
        trial->order[i] = node;
        sim_crash(node);
        sim_wipe(node);
    }
    const uint64_t start_us = sim->now_us;
    for (size_t i = 0; i < trial->wiped; i++)
        sim_start(trial->order[i]);
    trial->recovered = 0;
    sim_require(sim, sim_poll(sim, all_recovered, trial, 5, RECOVERY_TIMEOUT_MS),
                "n%zu never recovered", trial->order[trial->recovered]->index);
    return (double)(sim->now_us - start_us) / (double)(sim->config.heartbeat_ms * US_PER_MS);
}

void recovery_measure(struct sim *sim, size_t count, size_t records, size_t record_size,
                      double *heartbeats, size_t trials)
{
    uint8_t *body = allocate(record_size);
    struct buffer parcel = {0};
    struct forge forge;

    /* A round trip of about 40 ms, and an fsync of up to 10. */
    sim->weather =
        (struct weather){.delay_min_us = 15000, .delay_max_us = 25000, .job_max_us = 10000};
    forge_open(&forge, &sim_add(sim)->seed, "camera", QUORUM_ALL);
    forge_parcel(&forge, &parcel);
    struct tip tip = forge_root(&forge, 1);
    for (size_t i = 0; i < records; i++) {
        sim_random_bytes(sim, body, record_size);
        forge_record(&forge, &tip, slice_of(body, record_size), &parcel);
    }
    form_cluster(sim, count, buffer_slice(&parcel));

    struct trial trial = {.order = duplicate(sim->nodes, count * sizeof(struct sim_node *)),
                          .wiped = (count + 1) / 3,
                          .log = &forge.charter.id,
                          .records = records};
    for (size_t i = 0; i < trials; i++) {
        sim_run(sim, sim->config.heartbeat_ms + sim_random(sim, sim->config.heartbeat_ms));
        heartbeats[i] = run_trial(sim, &trial);
    }
    free(trial.order);
    forge_close(&forge);
    buffer_free(&parcel);
    free(body);
}
