/* A record: all that one node knows of one key, as a dotted version vector.
 *
 * Each put or delete is a *dot*: an actor and a number that the actor gives out once. The *clock*
 * has the newest dot of each actor and stands for its earlier ones too. A dot that the clock covers
 * and that is not among the versions has been replaced. So merging records needs no order, and may
 * be repeated. Nothing here does I/O. The encoding is in docs/protocol/kv.md. */
#pragma once

#include "src/util/memory.h"
#include "src/util/text.h"

#define KV_VALUE_SIZE_MAX (4 * MIB)

enum {
    /* A put may not leave more. Merging may, up to the limits of the encoding below. */
    KV_VERSIONS_MAX = 64,
    KV_ENCODED_VERSIONS_MAX = 1024,
    KV_ENCODED_ACTORS_MAX = 4096,
    /* A clock with more actors that have no version left is shortened, once that is safe. */
    KV_IDLE_ACTORS_MAX = 8,
};

struct dot {
    uint64_t actor;
    uint64_t counter; /* From 1. */
};

/* Zeroed is empty. */
struct dots {
    struct dot *items;
    size_t count;
};

void dots_add(struct dots *dots, struct dot dot);
bool dots_have(const struct dots *dots, struct dot dot);
void dots_free(struct dots *dots);
void dots_encode(const struct dots *dots, struct buffer *out);
/* Adds to `dots`, which the caller frees also if the reader fails. */
void dots_decode(struct dots *dots, struct reader *reader);

/* A clock is dots in rising order of actor. */
bool clock_covers(const struct dots *clock, struct dot dot);
void clock_advance(struct dots *clock, struct dot dot);
void clock_merge(struct dots *clock, const struct dots *other);
void clock_decode(struct dots *clock, struct reader *reader);

/* Names one put or delete. Of concurrent versions, the one of highest rank is shown. */
struct kv_mark {
    struct dot dot;
    uint64_t rank;
};

enum kv_presence {
    KV_VALUE_MISSING, /* Not received yet, or damaged. */
    KV_VALUE_APART,   /* Held, and left out of this copy of the record. */
    KV_VALUE_HERE,
};

struct kv_version {
    struct kv_mark mark;
    int64_t written_ns;
    uint64_t checksum;
    size_t size;
    enum kv_presence presence;
    uint8_t *value; /* If it is here. */
};

/* Owns what it points to. Zeroed is a key never heard of; a clock with no version, a tombstone. */
struct kv_record {
    struct dots clock;
    struct kv_version *versions; /* Highest rank first. */
    size_t count;
    uint64_t rank;        /* The highest so far. */
    uint64_t pruned_rank; /* Dots up to this rank may have left the clock. */
};

void kv_record_free(struct kv_record *record);
/* Returns the contents and leaves `record` empty. */
struct kv_record kv_record_take(struct kv_record *record);
/* NULL if no version has this dot. */
struct kv_version *kv_record_find(const struct kv_record *record, struct dot dot);
/* Whether the record has this put or delete, or what replaced it. True for a zeroed mark. */
bool kv_record_reflects(const struct kv_record *record, struct kv_mark mark);
/* How many of its versions' values are in this state. */
size_t kv_record_count(const struct kv_record *record, enum kv_presence presence);
uint64_t kv_record_bytes(const struct kv_record *record);

void kv_record_merge(struct kv_record *record, const struct kv_record *other);

/* What a writer has seen of a key: all that `clock` covers, and one more dot. Zeroed is nothing. */
struct kv_context {
    struct dots clock;
    struct dot extra;
};

/* Removes the versions that `seen` covers, or with NULL all, and adds `value` unless that is NULL.
 * The clock must not cover `dot` yet, and must know every earlier dot of its actor on this key. */
struct kv_mark kv_record_write(struct kv_record *record, const struct kv_context *seen,
                               struct dot dot, int64_t now_ns, const struct slice *value);
/* How many versions such a write would leave alone. */
size_t kv_record_unseen(const struct kv_record *record, const struct kv_context *seen);

/* Whether the clock has more than KV_IDLE_ACTORS_MAX actors without a version. */
bool kv_record_untidy(const struct kv_record *record);
/* Forgets the actors that have no version in `swept` and have not written since. */
void kv_record_prune(struct kv_record *record, const struct kv_record *swept);

/* Which values to move at once: in order of rank, those not in `skip`, while they fit in `budget`
 * bytes. Unless that is 0, the first always fits. */
struct kv_choice {
    const struct dots *skip; /* May be NULL. */
    size_t budget;
};

/* Call for each version in order: whether it is chosen. Uses up the budget. */
bool kv_choose(struct kv_choice *choice, size_t *spent, const struct kv_version *version);

struct slice kv_version_value(const struct kv_version *version);
/* Copies `value` in. False, changing nothing, if its size or checksum is wrong. */
bool kv_version_fill(struct kv_version *version, struct slice value);
/* Frees the value, if it is here. */
void kv_version_unload(struct kv_version *version, enum kv_presence presence);

/* Includes the values that are here and chosen, and adds their dots to `included` unless NULL. */
void kv_record_encode(const struct kv_record *record, struct kv_choice choice,
                      struct dots *included, struct buffer *out);
/* Checks the values' checksums too. The caller frees `record` also if the reader fails. */
void kv_record_decode(struct kv_record *record, struct reader *reader);
/* Equal for equal records, whether values are here or apart. */
uint64_t kv_record_digest(const struct kv_record *record, uint64_t seed);
