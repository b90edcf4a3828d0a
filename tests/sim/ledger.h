/* The ledger watches what every machine has on disk of every log, reading the tables itself, and
 * notes the first broken promise:
 *
 * - Nothing is held that the log's key did not sign.
 * - An acknowledged record is on as many disks as were asked for, and is never lost.
 * - No copy is dropped before enough other machines have had theirs.
 * - What a machine has trimmed does not come back to it. */
#pragma once

#include "src/log/batch.h"
#include "tests/sim/sim.h"

enum {
    LEDGER_MACHINES_MAX = 16
};

/* Bit N stands for machine N. */
typedef uint32_t machine_mask;

struct ledger_batch {
    struct ledger_log *log;
    struct tip tip;
    uint64_t records_before;
    struct hash stub_hash;
    machine_mask holders; /* Have it whole. */
    machine_mask stub_holders;
    machine_mask ever;
    machine_mask trimmers; /* Have dropped it for retention. */
    bool acknowledged;
    bool trimmed;   /* Some signed control has let it go. */
    bool forfeited; /* A disk was destroyed when it had too few other copies. */
    bool merged;    /* Another batch has a copy of some record, perhaps at the same address. */
    bool seen;      /* Whole, in the inspection under way. */
};

struct ledger_log {
    struct charter charter;
    struct log_secrets secrets;
    uint64_t fewest_replicas; /* That any of its settings asked for. */
    struct ledger_batch **batches;
    size_t batch_count;
    struct map by_place; /* By strand and height. */
    struct ledger_copy {
        struct control control;
        struct hash control_hash;
    } copies[LEDGER_MACHINES_MAX];
};

/* Zeroed but for `sim` is ready. */
struct ledger {
    struct sim *sim;
    struct ledger_log **logs;
    size_t log_count;
    struct error broken; /* Code 0 until a promise is. */
    uint64_t drops;      /* Copies given up after a handoff or a change of holders. */
    uint64_t trims;

    struct map by_record; /* The first batch seen with each record's body. */
    uint64_t jobs_seen[LEDGER_MACHINES_MAX];
    struct codec codec;
};

void ledger_free(struct ledger *ledger);

/* Looks at each machine whose stores may have changed. Call it after every step. */
void ledger_update(struct ledger *ledger);
/* The same for one whose stores were swapped behind its node's back: what is gone counts as lost.
 */
void ledger_inspect(struct ledger *ledger, struct sim_node *node);
/* The machine's disk is destroyed, or it is gone for good: it is to blame for nothing. */
void ledger_forgive(struct ledger *ledger, struct sim_node *node);
/* The machine has left of its own will: all that it still holds counts as dropped. */
void ledger_see_off(struct ledger *ledger, struct sim_node *node);

/* A writer was told that the record with this body, which no other has, is on `acks` disks. */
struct ledger_batch *ledger_acknowledge(struct ledger *ledger, struct slice body, size_t acks);

/* Whether the settings on the machine's disk let go of the batch. */
bool ledger_is_trimmed_on(const struct ledger_batch *batch, const struct sim_node *node);

static inline machine_mask machine_bit(const struct sim_node *node)
{
    return (machine_mask)1 << node->index;
}
