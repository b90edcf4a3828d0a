/* The tables of queues: lanes, their messages, and their finished numbers.
 *
 * A lane has a slot, a small number of this store's choosing, and its rows are keyed by slot and
 * number together. Every row has a checksum, and one that fails it counts as absent. */
#pragma once

#include "src/queue/message.h"

struct sql;

/* Slots start at 1 and stay below this. */
#define LANE_SLOT_END (UINT64_C(1) << 22)

/* Rises with the slot and then with the number, and stays below 2^62. */
static inline uint64_t lane_key(uint64_t slot, uint64_t number)
{
    return (slot << LANE_NUMBER_BITS) + number;
}

struct lane_totals {
    uint64_t messages; /* Every row, dead and damaged ones too. */
    uint64_t dead;
    uint64_t damaged;
    uint64_t bytes;
    uint64_t digest; /* Equal on two nodes that have the same messages, marks and finished runs. */
};

struct lane_row {
    uint64_t slot;
    bool sound; /* If not, only the slot can be trusted. */
    struct lane_head head;
    struct lane_totals totals;
};

/* Visits every lane, in order of slot. */
int queue_table_lanes(struct sql *sql, void (*visit)(void *context, const struct lane_row *row),
                      void *context, struct error *err);

struct lane_change {
    uint64_t slot;
    struct update update;
    struct number_runs damaged; /* Messages that failed their checksum. */
    bool recount;               /* Work the totals out again from the rows. */
    struct lane_totals totals;  /* Filled in: as they are afterwards. */
};

/* Merges the change into the lane, which it creates if need be. */
int queue_table_apply(struct sql *sql, struct lane_change *change, struct error *err);

/* Deletes a bounded part of a lane, and sets `gone` with the last. */
int queue_table_purge(struct sql *sql, uint64_t slot, bool *gone, struct error *err);

enum message_filter {
    MESSAGES_ALL,
    MESSAGES_LIVE,  /* Neither dead nor damaged. */
    MESSAGES_ASIDE, /* Dead or damaged. */
};

struct message_scan {
    uint64_t slot;
    uint64_t lane;
    struct number_run numbers;
    enum message_filter filter;
    bool bodies; /* Read them, and set `damaged` on those that fail their checksum. */
    /* The message lasts for the call. False ends the scan. */
    bool (*visit)(void *context, const struct message *message);
    void *context;
};

int queue_table_scan(struct sql *sql, const struct message_scan *scan, struct error *err);

/* Adds the finished parts of `window` to `out`, and shortens `window` if that takes over `max`. */
int queue_table_finished(struct sql *sql, uint64_t slot, struct number_run *window, size_t max,
                         struct number_runs *out, struct error *err);

/* Fills `keys` with those of the messages that moved and have this id. `count` is at first its
 * room. */
int queue_table_find_moved(struct sql *sql, struct message_id id, uint64_t *keys, size_t *count,
                           struct error *err);
int queue_table_has_moved(struct sql *sql, bool *out, struct error *err);
