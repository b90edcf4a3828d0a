#include "src/kv/replica.h"

#include "src/kv/cache.h"
#include "src/kv/loan.h"
#include "src/kv/wait.h"
#include "src/store/store.h"

#include <string.h>

enum {
    /* A changed row dirties a page, whatever its size. */
    ROW_COST_BYTES = 4096,
};

static void fill_value(void *context, struct slice value)
{
    kv_version_fill(context, value);
}

int copy_from_row(struct copy *copy, struct sql *sql, const struct kv_row *row,
                  struct kv_choice values, struct error *err)
{
    struct reader reader = reader_of(row->head);
    struct kv_record *record = &copy->record;
    size_t spent = 0;
    int code = 0;

    *copy = (struct copy){.found = true, .state = row->state, .digest = row->digest};
    kv_record_decode(record, &reader);
    if (!reader_done(&reader) || row->state == KV_DAMAGED ||
        kv_record_digest(record, kv_key_seed(row->address)) != row->digest) {
        kv_record_free(record);
        copy->damage_unknown = row->state != KV_DAMAGED;
        copy->state = KV_DAMAGED;
    }
    for (size_t i = 0; i < record->count; i++) {
        struct kv_version *version = &record->versions[i];
        if (version->presence == KV_VALUE_MISSING || !kv_choose(&values, &spent, version) ||
            version->presence == KV_VALUE_HERE)
            continue;
        const int status = kv_table_get_value(sql, row->address, version->mark.dot.actor,
                                              version->mark.dot.counter, fill_value, version, err);
        code = status != 0 ? status : code;
        if (version->presence != KV_VALUE_HERE) {
            version->presence = KV_VALUE_MISSING;
            copy->damage_unknown = true;
        }
    }
    return code;
}

struct loading {
    struct sql *sql;
    struct kv_choice values;
    struct copy *copy;
    struct kv_row row; /* Its slices are gone after the visit. */
    struct error *err;
    int code;
};

static bool load_row(void *context, const struct kv_row *row)
{
    struct loading *loading = context;

    loading->row = *row;
    loading->code = copy_from_row(loading->copy, loading->sql, row, loading->values, loading->err);
    return false;
}

static int load(struct loading *loading, struct kv_address address)
{
    *loading->copy = (struct copy){0};
    int code = kv_table_get(loading->sql, address, load_row, loading, loading->err);
    if (code == 0)
        code = loading->code;
    if (code != 0)
        kv_record_free(&loading->copy->record);
    return code;
}

static void clone_copy(struct copy *to, const struct copy *from)
{
    *to = *from;
    to->record = (struct kv_record){0};
    kv_record_merge(&to->record, &from->record);
}

int replica_load(const struct kv_key *key, struct kv_choice values, struct copy *copy,
                 struct error *err)
{
    struct node *node = key->store->kv->node;
    struct loading loading = {store_reader(node->data), values, copy, .err = err};
    const struct copy *cached = row_cache_get(key);

    if (cached != NULL &&
        (values.budget == 0 || kv_record_count(&cached->record, KV_VALUE_APART) == 0)) {
        clone_copy(copy, cached);
        return 0;
    }
    const int code = load(&loading, kv_key_address(key));

    if (code == 0 && copy->damage_unknown) {
        env_note(node->env, LEVEL_WARNING,
                 "this node's copy of %s is damaged; peers will repair it", kv_key_label(key).text);
        replica_change(key, CHANGE_MEND, NULL, (struct completion){0});
    } else if (code == 0 && copy->found && cached == NULL &&
               kv_record_bytes(&copy->record) < ROW_COST_BYTES) {
        struct copy clone;
        clone_copy(&clone, copy);
        row_cache_put(key, &clone);
    }
    return code;
}

struct change {
    struct store_write write;
    struct kv_key key;
    struct kv_address address;
    enum change_kind kind;
    struct kv_record record;
    struct kv_row expected; /* For a drop. */
    struct completion completion;
    bool *unseen;

    /* What it did. */
    struct kv_record result;
    struct kv_tally tally;
    struct copy stored; /* The rest of what the row now is, if found. */
    bool refused;
};

static void count_row(struct kv_tally *tally, const struct kv_row *row, int64_t sign)
{
    tally->rows[row->state] += sign;
    tally->bytes += sign * (int64_t)row->bytes;
    tally->conflicts += row->versions > 1 ? sign : 0;
    if (state_compared(row->state)) {
        tally->digest_high += sign * (int64_t)(row->digest >> 32);
        tally->digest_low += sign * (int64_t)(row->digest & UINT32_MAX);
    }
}

static enum kv_state state_after(const struct change *change, const struct copy *old,
                                 uint64_t digest)
{
    const struct kv_record *result = &change->result;
    const bool unchanged = old->found && old->digest == digest;

    if (result->count > 0)
        return kv_record_untidy(result) ? KV_UNTIDY : KV_LIVE;
    switch (change->kind) {
    case CHANGE_MEND:
        return old->state;
    case CHANGE_RETIRE:
        return digest == kv_record_digest(&change->record, kv_key_seed(change->address))
                   ? KV_GRAVE
                   : old->state;
    case CHANGE_MERGE_GRAVE:
        return !old->found || (unchanged && old->state == KV_GRAVE) ? KV_GRAVE : KV_TOMBSTONE;
    default:
        /* Also over a grave: some node still has the key, and must hear of the delete. */
        return KV_TOMBSTONE;
    }
}

/* Makes the table of values follow the result, which is left with only its small values here. */
static int save_values(struct change *change, const struct copy *old, struct sql *sql,
                       struct error *err)
{
    int code = old->state == KV_DAMAGED ? kv_table_delete_values(sql, change->address, err) : 0;

    for (size_t i = 0; i < old->record.count && code == 0; i++) {
        const struct dot dot = old->record.versions[i].mark.dot;
        const struct kv_version *kept = kv_record_find(&change->result, dot);
        if (old->record.versions[i].size > INLINE_SIZE_MAX &&
            (kept == NULL || kept->presence == KV_VALUE_MISSING))
            code = kv_table_delete_value(sql, change->address, dot.actor, dot.counter, err);
    }
    for (size_t i = 0; i < change->result.count && code == 0; i++) {
        struct kv_version *version = &change->result.versions[i];
        const struct dot dot = version->mark.dot;
        const struct kv_version *before = kv_record_find(&old->record, dot);
        if (version->presence != KV_VALUE_HERE || version->size <= INLINE_SIZE_MAX)
            continue;
        if (before == NULL || before->presence == KV_VALUE_MISSING ||
            before->checksum != version->checksum)
            code = kv_table_put_value(sql, change->address, dot.actor, dot.counter,
                                      kv_version_value(version), err);
        kv_version_unload(version, KV_VALUE_APART);
    }
    return code;
}

static int save_tally(struct change *change, struct sql *sql, struct error *err)
{
    return kv_table_add_tally(sql, change->address.store, partition_of(change->address.position),
                              &change->tally, err);
}

static int save(struct change *change, const struct loading *old, struct sql *sql,
                struct error *err)
{
    struct buffer head = {0};
    struct kv_row row = {
        .address = change->address,
        .digest = kv_record_digest(&change->result, kv_key_seed(change->address)),
        .bytes = kv_record_bytes(&change->result),
        .versions = change->result.count,
    };

    row.state = state_after(change, old->copy, row.digest);
    change->stored = (struct copy){.found = true, .state = row.state, .digest = row.digest};
    if (old->copy->found && !old->copy->damage_unknown && row.digest == old->row.digest &&
        row.state == old->row.state)
        return 0;
    if (old->copy->found)
        count_row(&change->tally, &old->row, -1);
    count_row(&change->tally, &row, 1);

    int code = save_values(change, old->copy, sql, err);
    kv_record_encode(&change->result, (struct kv_choice){.budget = SIZE_MAX}, NULL, &head);
    row.head = buffer_slice(&head);
    if (code == 0)
        code = kv_table_put(sql, &row, err);
    buffer_free(&head);
    return code != 0 ? code : save_tally(change, sql, err);
}

/* Sets the result; false if there is nothing to store. */
static bool compute(struct change *change, const struct copy *old)
{
    const enum change_kind kind = change->kind;

    if (!old->found && kind != CHANGE_MERGE && kind != CHANGE_MERGE_GRAVE)
        return false;
    kv_record_merge(&change->result, &old->record);
    if (kind == CHANGE_RETIRE && change->record.count > 0 && change->result.count > 0)
        kv_record_prune(&change->result, &change->record);
    if (kind == CHANGE_RETIRE || kind == CHANGE_MEND)
        return true;
    kv_record_merge(&change->result, &change->record);
    change->refused = change->result.count > KV_ENCODED_VERSIONS_MAX ||
                      change->result.clock.count > KV_ENCODED_ACTORS_MAX;
    return !change->refused;
}

static int apply_change(struct store_write *write, struct sql *sql, struct error *err)
{
    struct change *change = CONTAINER_OF(write, struct change, write);
    struct copy old;
    struct loading loading = {
        .sql = sql,
        .values.budget = change->kind == CHANGE_MEND ? SIZE_MAX : 0,
        .copy = &old,
        .err = err,
    };
    int code = load(&loading, change->address);

    if (code == 0 && compute(change, &old))
        code = save(change, &loading, sql, err);
    kv_record_free(&old.record);
    return code;
}

static bool match_row(void *context, const struct kv_row *row)
{
    struct change *change = context;

    if (row->digest == change->expected.digest && row->state == change->expected.state)
        count_row(&change->tally, row, -1);
    return false;
}

static int apply_drop(struct store_write *write, struct sql *sql, struct error *err)
{
    struct change *change = CONTAINER_OF(write, struct change, write);
    int code = kv_table_get(sql, change->address, match_row, change, err);

    if (code != 0 || tally_rows(&change->tally) == 0)
        return code;
    code = kv_table_delete(sql, change->address, err);
    return code != 0 ? code : save_tally(change, sql, err);
}

static void add_tally(void *context, uint64_t index, const struct kv_tally *tally)
{
    struct kv_store *store = context;

    tally_add(&partition_get(store, index % PARTITIONS)->tally, tally);
    tally_add(&store->tally, tally);
    store->kv->change_stamp++;
}

static void on_written(struct store_write *write, const struct error *err)
{
    struct change *change = CONTAINER_OF(write, struct change, write);
    const struct kv_key *key = &change->key;

    if (err == NULL && change->refused) {
        complete_with(change->completion, E2BIG,
                      "%s has too many concurrent versions; put a value to resolve them",
                      kv_key_label(key).text);
    } else {
        if (err == NULL) {
            add_tally(key->store, partition_of(key->position), &change->tally);
            loans_settle(key, &change->result.clock);
            waits_wake(key, &change->result);
        }
        if (change->unseen != NULL)
            *change->unseen =
                err == NULL &&
                kv_record_unseen(&change->result,
                                 &(struct kv_context){.clock = change->record.clock}) > 0;
        change->stored.record = kv_record_take(&change->result);
        if (err == NULL && change->stored.found && change->stored.state != KV_DAMAGED)
            row_cache_put(key, &change->stored);
        else
            row_cache_forget(key);
        complete(change->completion, err);
    }
    kv_record_free(&change->record);
    kv_record_free(&change->result);
    kv_record_free(&change->stored.record);
    free(change);
}

static struct change *change_new(const struct kv_key *key, struct completion completion)
{
    struct change *change = allocate(sizeof *change);

    change->key = *key;
    change->address = kv_key_address(&change->key);
    change->completion = completion;
    change->write.done = on_written;
    change->write.size = ROW_COST_BYTES;
    return change;
}

void replica_change(const struct kv_key *key, enum change_kind kind, struct kv_record *record,
                    struct completion completion)
{
    replica_change_noting(key, kind, record, NULL, completion);
}

void replica_change_noting(const struct kv_key *key, enum change_kind kind,
                           struct kv_record *record, bool *unseen, struct completion completion)
{
    struct change *change = change_new(key, completion);

    if (record != NULL)
        change->record = kv_record_take(record);
    for (size_t i = 0; i < change->record.count; i++) {
        struct kv_version *version = &change->record.versions[i];
        if (version->presence == KV_VALUE_APART)
            version->presence = KV_VALUE_MISSING;
        change->write.size += kv_version_value(version).size;
    }
    /* With its clock goes this node's knowledge of the dots that it lent. */
    if (kind == CHANGE_MEND)
        loans_renew(key->store, partition_of(key->position));
    change->kind = kind;
    change->unseen = unseen;
    change->write.apply = apply_change;
    change->write.frees = change->record.count == 0;
    store_submit(key->store->kv->node->data, &change->write);
}

void replica_drop(const struct kv_key *key, uint64_t digest, enum kv_state state,
                  struct completion completion)
{
    struct change *change = change_new(key, completion);

    /* A grave's dots are all dead, so it does no harm to cover them unseen. */
    if (state != KV_GRAVE)
        loans_renew(key->store, partition_of(key->position));
    change->expected = (struct kv_row){.digest = digest, .state = state};
    change->write.apply = apply_drop;
    change->write.frees = true;
    store_submit(key->store->kv->node->data, &change->write);
}

int replica_open(struct kv_store *store, struct error *err)
{
    struct sql *sql = store_reader(store->kv->node->data);
    const uint64_t id = store->collection->id;
    const int code = kv_table_each_tally(sql, id, add_tally, store, err);

    return code != 0 ? code
                     : kv_table_get_settled(sql, id, store->settled.bits,
                                            sizeof store->settled.bits, err);
}
