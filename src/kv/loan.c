#include "src/kv/loan.h"

#include <xxhash.h>

enum {
    LANES_MAX = 64,
    LOANS_MAX = 65536,
    OVERDUE_ACK_TIMEOUTS = 3,
};

struct loans {
    uint64_t seed;
    uint64_t counter;
    struct map by_key; /* The first loan of each. */
    struct list by_age;
};

struct loan {
    struct kv_store *store;
    uint64_t key;
    size_t partition;
    unsigned lane;
    struct dot dot;
    uint64_t due_ms;
    struct loan *next; /* On the same key. */
    struct link link;
};

void loans_open(struct kv *kv)
{
    kv->loans = allocate(sizeof *kv->loans);
    kv->loans->seed = env_random_u64(kv->node->env);
}

void loans_close(struct kv *kv)
{
    for (struct link *link; (link = list_pop(&kv->loans->by_age)) != NULL;)
        free(CONTAINER_OF(link, struct loan, link));
    map_clear(&kv->loans->by_key, NULL);
    free(kv->loans);
}

struct dot loans_lend(const struct kv_key *key, size_t count)
{
    struct node *node = key->store->kv->node;
    struct loans *loans = key->store->kv->loans;
    const uint64_t id = kv_key_id(key);
    struct loan *first = map_get(&loans->by_key, KEY_OF(id));
    uint64_t lanes = 0;

    for (const struct loan *other = first; other != NULL; other = other->next)
        lanes |= UINT64_C(1) << other->lane;
    if (lanes == UINT64_MAX || loans->by_age.count >= LOANS_MAX)
        return (struct dot){0};

    struct loan *loan = allocate(sizeof *loan);
    *loan = (struct loan){
        .store = key->store,
        .key = id,
        .partition = partition_of(key->position),
        .lane = (unsigned)__builtin_ctzll(~lanes),
        .due_ms = env_now_ms(node->env) + OVERDUE_ACK_TIMEOUTS * node->config.ack_timeout_ms,
        .next = first,
    };
    const uint64_t source =
        partition_get(key->store, loan->partition)->generation * LANES_MAX + loan->lane;
    loan->dot.actor = XXH3_64bits_withSeed(&source, sizeof source, loans->seed);
    loan->dot.counter = loans->counter + 1;
    loans->counter += count;
    map_put(&loans->by_key, KEY_OF(id), loan);
    list_append(&loans->by_age, &loan->link);
    return loan->dot;
}

static void loan_end(struct loans *loans, struct loan *loan)
{
    struct loan *before = map_get(&loans->by_key, KEY_OF(loan->key));

    if (before != loan) {
        while (before->next != loan)
            before = before->next;
        before->next = loan->next;
    } else if (loan->next != NULL) {
        map_put(&loans->by_key, KEY_OF(loan->key), loan->next);
    } else {
        map_remove(&loans->by_key, KEY_OF(loan->key));
    }
    list_remove(&loans->by_age, &loan->link);
    free(loan);
}

void loans_settle(const struct kv_key *key, const struct dots *clock)
{
    struct loans *loans = key->store->kv->loans;
    const uint64_t id = kv_key_id(key);

    for (struct loan *loan = map_get(&loans->by_key, KEY_OF(id)), *next; loan != NULL;
         loan = next) {
        next = loan->next;
        if (clock_covers(clock, loan->dot))
            loan_end(loans, loan);
    }
}

void loans_renew(struct kv_store *store, size_t partition)
{
    partition_get(store, partition)->generation++;
}

void loans_expire(struct kv *kv)
{
    const uint64_t now_ms = env_now_ms(kv->node->env);

    list_each (at, &kv->loans->by_age) {
        struct loan *loan = CONTAINER_OF(at, struct loan, link);
        if (loan->due_ms > now_ms)
            break;
        loans_renew(loan->store, loan->partition);
        loan_end(kv->loans, loan);
    }
}
