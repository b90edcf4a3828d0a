/* A get under way, and what it has asked of each node. ask.c asks; get.c decides. */
#pragma once

#include "src/kv/get.h"
#include "src/kv/serve.h"

enum ask_state {
    ASK_UNSENT,
    ASK_FRESH,
    ASK_OVERDUE,
    ASK_ANSWERED,
    ASK_FAILED,
};

struct ask {
    struct peer *peer;
    enum ask_state state;
    bool lending;
    bool answered; /* At least once, so that the rest is set. */
    uint8_t standing;
    bool empty;
    uint64_t digest;
    struct dots held; /* The values that it has and did not send. */
};

struct get {
    struct kv_key key;
    struct kv_get_options options;
    struct dots skip;
    struct kv_mark own_write; /* This node's last, if some holder may lack it. */
    size_t needed;            /* Answers from settled holders. */
    size_t dots_wanted;
    kv_got *got;
    get_prepared *prepared;
    void *context;

    struct kv_record record;
    uint64_t own_digest; /* Of this node's copy, which peers with the same need not send. */
    struct borrowed loan;
    struct ask *asks; /* In the order to ask them. */
    size_t ask_count;
    bool widened;
    bool fetched_widely;
    bool watched;
    size_t watches;
    size_t calls; /* Asks and watches under way; the get is freed after the last. */
    bool finished;
    struct error failure; /* The last refusal or failure of a call. */
    uint64_t due_ms;
    uint64_t patience_ms;
    struct timer timer;
};

struct ask_progress {
    size_t answered;
    size_t holders;
    size_t settled;
    size_t damaged;
    size_t fresh;
    size_t overdue;
    bool lending;
};

struct node *get_node(const struct get *get);
uint64_t get_digest(const struct get *get, const struct kv_record *record);
bool get_lacks_loan(const struct get *get);
/* Takes the next step, after any news. */
void get_advance(struct get *get);
/* Frees it if it is finished and no call is left. */
void get_release(struct get *get);

/* These add nodes to ask: the holders in reach and their stand-ins, nearest first; or everyone. */
void ask_add_targets(struct get *get);
void ask_add_members(struct get *get);
/* NULL unless the peer was added. */
struct ask *ask_find(const struct get *get, const struct peer *peer);
struct ask_progress ask_progress(const struct get *get);

/* This node answers before the call returns; the answers of others lead to get_advance. */
void ask_send(struct get *get, struct ask *ask, struct kv_choice values, bool lending);
/* Asks further nodes until `count` settled answers are in or on their way, and a loan if need be.
 */
void ask_more(struct get *get, size_t count);
