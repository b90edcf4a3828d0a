/* The settings of a log, a key-value store or a queue: parsed, checked, printed and encoded. */
#pragma once

#include "src/util/text.h"

enum directory_kind {
    DIRECTORY_LOG,
    DIRECTORY_KV,
    DIRECTORY_QUEUE,
    DIRECTORY_KIND_COUNT,
};

/* By the end of the name: .kv, .queue, or anything else for a log. */
enum directory_kind directory_kind_of(const char *name);

/* Values of replicas, acks and reads beside plain numbers. */
#define QUORUM_ALL UINT64_C(65535)
#define QUORUM_MAJORITY UINT64_C(65534)
/* A limit or count that is not set. */
#define POLICY_UNSET UINT64_MAX

struct policy {
    uint64_t replicas;
    uint64_t acks;
    uint64_t reads;
    uint64_t retain_age_ms; /* These three may be unset, typed as "none". */
    uint64_t retain_bytes;
    uint64_t writer_keeps;
    uint64_t encrypt;  /* 0 or 1. */
    uint64_t failures; /* Unset: 1, or 0 on a lone node. */
    uint64_t min_rtt_ms;
    uint64_t lease_ms;
    uint64_t max_attempts;
    uint64_t max_messages;
};

struct policy policy_default(enum directory_kind kind);

/* Applies one KEY=VALUE as typed. `creating` allows the settings that are fixed afterwards. */
int policy_set(struct policy *policy, enum directory_kind kind, bool creating,
               const char *assignment, struct error *err);
/* Checks the settings against each other, such as acks against replicas. */
int policy_check(const struct policy *policy, enum directory_kind kind, struct error *err);

/* Parses a number, "majority" or "all". */
int quorum_parse(const char *text, uint64_t *out, struct error *err);
/* How many of `holders` nodes a setting of acks or reads asks for: from 1 to `holders`. */
size_t quorum_size(uint64_t setting, size_t holders);

/* A "key: value" line for each setting of the kind. */
void policy_print(const struct policy *policy, enum directory_kind kind, struct buffer *out);
/* The same as an object of strings. */
json_t *policy_json(const struct policy *policy, enum directory_kind kind);

/* Numbered fields behind a count, so a reader skips those of later releases. */
void policy_encode(const struct policy *policy, enum directory_kind kind, struct buffer *out);
/* Fails the reader on a value that policy_set would refuse. */
void policy_decode(struct policy *policy, enum directory_kind kind, struct reader *reader);
