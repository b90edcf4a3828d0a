/* Messages, the lanes that they lie in, and updates: the one form in which a lane's changes are
 * sent and stored.
 *
 * A lane is a numbered series of messages that one process put on one ordered list of owners. All
 * that is known of it only grows: its messages, the runs of numbers that are finished, a mark on
 * each message, and a term that says which owner delivers. So updates may be applied late, twice
 * and in any order. Finished numbers are kept for good, which costs one run for each gap between
 * the messages that remain. */
#pragma once

#include "src/util/crypto.h"
#include "src/util/error.h"
#include "src/util/text.h"

enum {
    QUEUE_FORMAT = 1,
    LANE_OWNERS_MAX = 16,
    LANE_NUMBER_BITS = 40,
    MESSAGE_ID_LENGTH = 27, /* As text. */
    QUEUE_BODY_SIZE_MAX = 4 * 1024 * 1024,
    UPDATE_ITEMS_MAX = 131072, /* Of each kind. */
};

/* Numbers in a lane start at 1 and stay below this. */
#define LANE_END (UINT64_C(1) << LANE_NUMBER_BITS)
#define LANE_TERM_MAX (UINT64_C(1) << 62)

/* Where a message was first put. It keeps the id when it moves to another lane. */
struct message_id {
    uint64_t lane;
    uint64_t number;
};

/* As a file name: 16 hex digits, a dash, 10 hex digits. */
struct label message_id_format(struct message_id id);
bool message_id_parse(const char *text, struct message_id *out);
bool message_id_equal(struct message_id a, struct message_id b);

/* A mark holds a message's failed attempts and whether it is dead. Each change makes it greater,
 * so the greatest wins. A new message has 0. */
uint64_t mark_attempts(uint64_t mark);
bool mark_is_dead(uint64_t mark);
uint64_t mark_after_failure(uint64_t mark, uint64_t max_attempts);
uint64_t mark_buried(uint64_t mark);
uint64_t mark_revived(uint64_t mark);

struct message {
    uint64_t number;
    struct message_id id;
    int64_t time_ns;
    uint64_t mark;
    uint64_t checksum; /* Of all else but the mark. */
    struct slice body; /* `data` is NULL where only the size was read. */
    bool damaged;      /* As stored: it failed its checksum, and waits for a good copy. */
};

uint64_t message_checksum(uint64_t lane, const struct message *message);

/* Copies of messages, with their bodies. Zeroed is empty. */
struct message_pile {
    struct message *messages;
    size_t count;
    size_t size; /* Of the bodies. */
};

void message_pile_add(struct message_pile *pile, const struct message *message);
void message_pile_free(struct message_pile *pile);

/* The numbers from `first` up to, and without, `end`. */
struct number_run {
    uint64_t first;
    uint64_t end;
};

/* Rising, and none touches the next. Zeroed is empty; free `runs`. */
struct number_runs {
    struct number_run *runs;
    size_t count;
};

/* `run` starts no earlier than the last one. */
void number_runs_add(struct number_runs *runs, struct number_run run);
void number_runs_encode(const struct number_runs *runs, struct buffer *out);
void number_runs_decode(struct number_runs *runs, struct reader *reader);
/* For rising numbers: `position` starts at 0 and is kept from one call to the next. */
bool number_runs_have(const struct number_runs *runs, size_t *position, uint64_t number);

struct lane_head {
    uint64_t id;
    uint64_t queue;      /* The id of its collection. */
    struct slice owners; /* Their public keys, in order. */
    uint64_t term;       /* The owner at this place, counting round and round, delivers. */
};

/* The place of `id` among the owners; their count if it is none. */
size_t lane_head_rank(const struct lane_head *head, const struct public_key *id);
void lane_head_encode(const struct lane_head *head, struct buffer *out);
/* The head borrows from the reader. */
void lane_head_decode(struct lane_head *head, struct reader *reader);

struct marking {
    uint64_t number;
    uint64_t mark;
};

/* Owns its arrays, and borrows the owners and the bodies. Messages come in rising order. */
struct update {
    struct lane_head head;
    struct number_runs finished;
    struct marking *markings;
    size_t marking_count;
    struct message *messages;
    size_t message_count;
};

void update_add_marking(struct update *update, uint64_t number, uint64_t mark);
void update_add_message(struct update *update, const struct message *message);
void update_encode(const struct update *update, struct buffer *out);
/* Fails with EBADMSG, also for a wrong checksum, or EPROTONOSUPPORT. Call update_free either way.
 */
int update_decode(struct update *update, struct slice bytes, struct error *err);
void update_free(struct update *update);

/* Reads the byte that starts every request about queues; fails with EPROTONOSUPPORT if a later
 * release made it. */
int queue_format_read(struct reader *reader, struct error *err);

/* Spreads two numbers evenly over 64 bits, for checksums and fingerprints. */
uint64_t queue_mix(uint64_t a, uint64_t b);
