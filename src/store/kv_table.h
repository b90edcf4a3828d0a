/* The tables of key-value stores: a row for each key, the larger values beside it, and a tally of
 * each partition. A store is named by its collection's id. */
#pragma once

#include "src/util/bytes.h"
#include "src/util/error.h"

struct sql;

/* Stored: never renumber. */
enum kv_state {
    KV_LIVE,
    KV_UNTIDY, /* Live, with a clock to be shortened. */
    KV_TOMBSTONE,
    KV_GRAVE, /* A collected tombstone: no longer compared with peers, and dropped in time. */
    KV_DAMAGED,
    KV_STATE_COUNT,
};

/* Rows are ordered by position, then name. */
struct kv_address {
    uint64_t store;
    uint64_t position;
    struct slice name;
};

struct kv_row {
    struct kv_address address;
    enum kv_state state;
    uint64_t digest;
    uint64_t bytes; /* Of its values. */
    uint64_t versions;
    struct slice head;
};

/* The row lasts for the call, during which the connection keeps showing the same commit. Return
 * false to stop. */
typedef bool kv_row_visit(void *context, const struct kv_row *row);

int kv_table_get(struct sql *sql, struct kv_address address, kv_row_visit *visit, void *context,
                 struct error *err);
/* The rows that follow `after`, as far as `last_position`. */
int kv_table_scan(struct sql *sql, struct kv_address after, uint64_t last_position,
                  kv_row_visit *visit, void *context, struct error *err);
/* The tombstones and untidy rows that follow `after`. */
int kv_table_scan_unswept(struct sql *sql, struct kv_address after, kv_row_visit *visit,
                          void *context, struct error *err);
/* The graves, oldest first. */
int kv_table_scan_graves(struct sql *sql, uint64_t store, kv_row_visit *visit, void *context,
                         struct error *err);
int kv_table_put(struct sql *sql, const struct kv_row *row, struct error *err);
/* With all its values. */
int kv_table_delete(struct sql *sql, struct kv_address address, struct error *err);

/* Calls `visit` if the value of this version is there. */
int kv_table_get_value(struct sql *sql, struct kv_address address, uint64_t actor, uint64_t counter,
                       void (*visit)(void *context, struct slice value), void *context,
                       struct error *err);
int kv_table_put_value(struct sql *sql, struct kv_address address, uint64_t actor, uint64_t counter,
                       struct slice value, struct error *err);
int kv_table_delete_value(struct sql *sql, struct kv_address address, uint64_t actor,
                          uint64_t counter, struct error *err);
int kv_table_delete_values(struct sql *sql, struct kv_address address, struct error *err);

/* Sums over rows, or a change of them. SQL has no wrapping sum, so the halves of the digests are
 * added apart. */
struct kv_tally {
    int64_t rows[KV_STATE_COUNT];
    int64_t bytes;
    int64_t digest_high;
    int64_t digest_low;
    int64_t conflicts; /* Rows with several versions. */
};

int kv_table_add_tally(struct sql *sql, uint64_t store, uint64_t partition,
                       const struct kv_tally *change, struct error *err);
/* A partition may come more than once; its tally is the sum. */
int kv_table_each_tally(struct sql *sql, uint64_t store,
                        void (*visit)(void *context, uint64_t partition,
                                      const struct kv_tally *tally),
                        void *context, struct error *err);

/* A bit for each partition that this node has in full. Leaves `bits` alone if none are stored. */
int kv_table_get_settled(struct sql *sql, uint64_t store, uint8_t *bits, size_t size,
                         struct error *err);
int kv_table_put_settled(struct sql *sql, uint64_t store, struct slice bits, struct error *err);

/* Removes what remains of a store that has no rows. */
int kv_table_forget(struct sql *sql, uint64_t store, struct error *err);
