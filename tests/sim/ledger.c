#include "tests/sim/ledger.h"

#include "src/store/log_table.h"
#include "src/store/store.h"

#include <inttypes.h>

enum {
    /* The scenarios keep at least this many members that take a share. */
    MEMBERS_MIN = 3,
    /* With fewer other copies, one that is about to be dropped rightly may be the last. */
    SAFE_COPIES = 2,
};

struct strand_place {
    uint64_t strand;
    uint64_t height;
};

/* One look at one machine's copy of one log. */
struct inspection {
    struct ledger *ledger;
    struct sim_node *node;
    struct ledger_log *log;
    struct log_rows rows;
};

static size_t count_of(machine_mask mask)
{
    return (size_t)__builtin_popcount(mask);
}

static bool has_standing(const struct sim_node *node, enum standing standing)
{
    return node->node != NULL && cluster_self(node->node)->standing == standing;
}

static void note_broken(struct ledger *ledger, const struct ledger_batch *batch, const char *what,
                        const struct sim_node *node)
{
    if (ledger->broken.code == 0)
        error_set(&ledger->broken, EPROTO,
                  "%s: n%zu, log %s, strand %" PRIx64 ", height %" PRIu64 " (on %x, ever on %x)",
                  what, node != NULL ? node->index : 0, batch->log->charter.name,
                  tip_strand(&batch->tip), batch->tip.height, batch->holders, batch->ever);
}

static void note_unsigned(const struct inspection *inspection, const char *what)
{
    if (inspection->ledger->broken.code == 0)
        error_set(&inspection->ledger->broken, EPROTO, "something unsigned is held: n%zu has %s",
                  inspection->node->index, what);
}

static bool is_signed(const struct ledger_log *log, const struct batch *batch)
{
    return hash_equal(&batch->log, &log->charter.id) &&
           signature_valid(&log->charter.key, &batch->digest, &batch->signature);
}

static bool covers(const struct control *control, const struct ledger_batch *batch)
{
    return control->destroyed ||
           batch->tip.height < control_cut(control, tip_strand(&batch->tip)).height;
}

bool ledger_is_trimmed_on(const struct ledger_batch *batch, const struct sim_node *node)
{
    return covers(&batch->log->copies[node->index].control, batch);
}

static struct ledger_log *log_of(struct inspection *inspection, struct slice wire)
{
    struct ledger *ledger = inspection->ledger;
    const struct hash id = charter_id(wire);
    struct error err;

    for (size_t i = 0; i < ledger->log_count; i++) {
        if (hash_equal(&ledger->logs[i]->charter.id, &id))
            return ledger->logs[i];
    }
    struct ledger_log *log = allocate(sizeof *log);
    if (charter_open(&log->charter, wire, &err) != 0)
        note_unsigned(inspection, "a charter");
    log->fewest_replicas = log->charter.policy.replicas;
    for (size_t i = 0; i < ledger->sim->node_count; i++) {
        if (public_key_equal(&ledger->sim->nodes[i]->id, &log->charter.creator))
            log->secrets = secrets_of_creator(&ledger->sim->nodes[i]->seed, &log->charter);
    }
    ledger->logs = grow(ledger->logs, ledger->log_count, sizeof(struct ledger_log *));
    ledger->logs[ledger->log_count++] = log;
    return log;
}

static void read_control(struct inspection *inspection, struct slice stub)
{
    struct ledger_log *log = inspection->log;
    struct ledger_copy *copy = &log->copies[inspection->node->index];
    const struct hash hash = hash_of(stub);
    struct batch batch;

    if (hash_equal(&hash, &copy->control_hash))
        return;
    control_free(&copy->control);
    *copy = (struct ledger_copy){.control_hash = hash};
    if (stub.size == 0)
        return;
    if (batch_parse(&batch, stub, NULL) != 0 || !is_signed(log, &batch) ||
        !entries_control(batch.entries, &copy->control))
        note_unsigned(inspection, "settings");
    else
        log->fewest_replicas = MIN(log->fewest_replicas, copy->control.policy.replicas);
}

static void index_records(struct ledger *ledger, struct ledger_batch *known,
                          const struct batch *batch)
{
    struct payload payload = {0};
    struct record_walk walk = {.payload = &payload};
    struct record record;

    if (batch_decode(batch, &ledger->codec, &known->log->secrets.reading, &payload, NULL) == 0) {
        while (record_walk_next(&walk, &record)) {
            struct ledger_batch *first = map_get(&ledger->by_record, record.body);
            if (first == NULL)
                map_put(&ledger->by_record, record.body, known);
            else
                first->merged = true;
        }
    }
    payload_free(&payload);
}

static struct ledger_batch *add_batch(struct ledger_log *log, struct strand_place key,
                                      const struct batch *batch)
{
    struct ledger_batch *known = allocate(sizeof *known);

    *known = (struct ledger_batch){.log = log,
                                   .tip = batch->tip,
                                   .records_before = batch->before.records,
                                   .stub_hash = hash_of(batch->stub)};
    log->batches = grow(log->batches, log->batch_count, sizeof(struct ledger_batch *));
    log->batches[log->batch_count++] = known;
    map_put(&log->by_place, KEY_OF(key), known);
    return known;
}

/* Reads a batch that is new on the machine. Each stub's signature is checked once. */
static struct ledger_batch *admit(struct inspection *inspection, const struct run *run,
                                  struct strand_place key)
{
    struct ledger_batch *known = map_get(&inspection->log->by_place, KEY_OF(key));
    const bool whole = run->keeping == KEEPING_WHOLE;
    struct buffer wire = {0};
    struct batch batch;

    if (log_batches_read(&inspection->rows, (struct place){run->lane, key.height}, whole, &wire,
                         &batch, NULL) != 0 ||
        batch.whole < whole || batch_check_body(&batch, NULL) != 0) {
        note_unsigned(inspection, "a run with a batch missing or altered");
    } else if (known != NULL) {
        const struct hash hash = hash_of(batch.stub);
        if (!hash_equal(&hash, &known->stub_hash))
            note_unsigned(inspection, "a second batch for one place of a strand");
    } else if (is_signed(inspection->log, &batch)) {
        known = add_batch(inspection->log, key, &batch);
    } else {
        note_unsigned(inspection, "a batch with a wrong signature");
    }
    if (known != NULL && whole && known->ever == 0 && inspection->ledger->broken.code == 0)
        index_records(inspection->ledger, known, &batch);
    buffer_free(&wire);
    return known;
}

static void visit_run(void *context, const struct run *run)
{
    struct inspection *inspection = context;
    const machine_mask bit = machine_bit(inspection->node);
    struct strand_place key = {tip_strand(&run->tip), run->first};

    for (; run->keeping != KEEPING_OUTLINE && key.height <= run->tip.height; key.height++) {
        struct ledger_batch *batch = map_get(&inspection->log->by_place, KEY_OF(key));
        const bool whole = run->keeping == KEEPING_WHOLE;
        if (batch == NULL || ((whole ? batch->holders : batch->stub_holders) & bit) == 0)
            batch = admit(inspection, run, key);
        if (batch == NULL)
            continue;
        if (whole && (batch->trimmers & bit) != 0 && ledger_is_trimmed_on(batch, inspection->node))
            note_broken(inspection->ledger, batch, "a trimmed batch came back", inspection->node);
        *(whole ? &batch->holders : &batch->stub_holders) |= bit;
        batch->ever |= whole ? bit : 0;
        batch->seen |= whole;
    }
}

static void visit_log(void *context, const struct catalogue_row *row)
{
    struct inspection *inspection = context;
    struct error err;

    inspection->log = log_of(inspection, row->charter);
    inspection->rows.slot = row->slot;
    read_control(inspection, row->control);
    sim_require(inspection->ledger->sim,
                log_runs_each(&inspection->rows, visit_run, inspection, &err) == 0, "%s", err.text);
}

/* How many other members must have been able to take the batch. A writer that keeps no copy is not
 * one, and with a short replace-after, nor is a member that has been silent. */
static uint64_t fewest_takers(const struct ledger_batch *batch, const struct sim_node *node)
{
    if (node->config.replace_after_ms < node_config_default().replace_after_ms)
        return 1;
    return batch->log->charter.policy.writer_keeps != POLICY_UNSET ? MEMBERS_MIN - 1 : MEMBERS_MIN;
}

static void judge_drop(struct ledger *ledger, struct ledger_batch *batch,
                       const struct sim_node *node)
{
    const size_t needed = (size_t)MIN(batch->log->fewest_replicas, fewest_takers(batch, node));

    batch->holders &= ~machine_bit(node);
    if (node->config.keep_all && has_standing(node, STANDING_MEMBER)) {
        note_broken(ledger, batch, "an archive dropped a batch", node);
    } else if (ledger_is_trimmed_on(batch, node)) {
        batch->trimmers |= machine_bit(node);
        ledger->trims++;
    } else if (batch->holders == 0 && !batch->trimmed && !batch->forfeited) {
        note_broken(
            ledger, batch,
            batch->acknowledged ? "an acknowledged record is lost" : "the last copy is gone", node);
    } else if (count_of(batch->ever & ~machine_bit(node)) < needed && !batch->trimmed &&
               !(batch->forfeited && has_standing(node, STANDING_GONE))) {
        note_broken(ledger, batch, "a copy was dropped early", node);
    } else {
        ledger->drops++;
    }
}

void ledger_inspect(struct ledger *ledger, struct sim_node *node)
{
    struct inspection inspection = {ledger, node, .rows = {.sql = store_reader(node->data)}};
    struct error err;

    sim_require(ledger->sim, node->index < LEDGER_MACHINES_MAX, "too many machines for the ledger");
    ledger->jobs_seen[node->index] = node->jobs_run;
    sim_require(ledger->sim, log_table_each(inspection.rows.sql, visit_log, &inspection, &err) == 0,
                "%s", err.text);
    for (size_t i = 0; i < ledger->log_count; i++) {
        for (size_t j = 0; j < ledger->logs[i]->batch_count; j++) {
            struct ledger_batch *batch = ledger->logs[i]->batches[j];
            /* Of two writers' settings, those that trim less may win. */
            if (ledger_is_trimmed_on(batch, node))
                batch->trimmed = true;
            else
                batch->trimmers &= ~machine_bit(node);
            if (!batch->seen && (batch->holders & machine_bit(node)) != 0)
                judge_drop(ledger, batch, node);
            batch->seen = false;
        }
    }
}

void ledger_update(struct ledger *ledger)
{
    for (size_t i = 0; i < ledger->sim->node_count; i++) {
        if (ledger->sim->nodes[i]->jobs_run != ledger->jobs_seen[i])
            ledger_inspect(ledger, ledger->sim->nodes[i]);
    }
}

void ledger_see_off(struct ledger *ledger, struct sim_node *node)
{
    ledger_update(ledger);
    for (size_t i = 0; i < ledger->log_count; i++) {
        for (size_t j = 0; j < ledger->logs[i]->batch_count; j++) {
            if ((ledger->logs[i]->batches[j]->holders & machine_bit(node)) != 0)
                judge_drop(ledger, ledger->logs[i]->batches[j], node);
        }
    }
}

void ledger_forgive(struct ledger *ledger, struct sim_node *node)
{
    const machine_mask bit = machine_bit(node);

    ledger_update(ledger);
    for (size_t i = 0; i < ledger->log_count; i++) {
        struct ledger_log *log = ledger->logs[i];
        control_free(&log->copies[node->index].control);
        log->copies[node->index] = (struct ledger_copy){0};
        for (size_t j = 0; j < log->batch_count; j++) {
            struct ledger_batch *batch = log->batches[j];
            batch->forfeited |=
                (batch->holders & bit) != 0 && count_of(batch->holders & ~bit) < SAFE_COPIES;
            batch->holders &= ~bit;
            batch->stub_holders &= ~bit;
            batch->trimmers &= ~bit;
        }
    }
}

struct ledger_batch *ledger_acknowledge(struct ledger *ledger, struct slice body, size_t acks)
{
    ledger_update(ledger);

    struct ledger_batch *batch = map_get(&ledger->by_record, body);
    if (batch == NULL) {
        if (ledger->broken.code == 0)
            error_set(&ledger->broken, EPROTO, "an acknowledged record is on no disk");
        return NULL;
    }
    batch->acknowledged = true;
    if (count_of(batch->ever) < acks && !batch->trimmed)
        note_broken(ledger, batch, "a record was acknowledged on too few disks", NULL);
    return batch;
}

void ledger_free(struct ledger *ledger)
{
    for (size_t i = 0; i < ledger->log_count; i++) {
        struct ledger_log *log = ledger->logs[i];
        for (size_t j = 0; j < LEDGER_MACHINES_MAX; j++)
            control_free(&log->copies[j].control);
        map_clear(&log->by_place, free);
        free(log->batches);
        free(log);
    }
    free(ledger->logs);
    map_clear(&ledger->by_record, NULL);
    codec_free(&ledger->codec);
}
