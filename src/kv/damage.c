/* Finding and repairing damaged keys, and saving those of a ruined database. */
#include "src/kv/replica.h"
#include "src/store/store.h"

#include <string.h>

#define STEP_BYTES (8 * MIB)

struct checking {
    struct kv_store *store;
    struct sql *sql;
    json_t *result;
    struct kv_key last;
    size_t rows;
    uint64_t bytes;
    struct kv_key *damaged;
    size_t damaged_count;
    struct error err;
};

static bool step_full(size_t rows, uint64_t bytes)
{
    return rows >= STEP_ROWS || bytes >= STEP_BYTES;
}

static bool copy_sound(const struct copy *copy)
{
    return copy->state != KV_DAMAGED && kv_record_count(&copy->record, KV_VALUE_MISSING) == 0;
}

static bool check_row(void *context, const struct kv_row *row)
{
    struct checking *checking = context;
    struct copy copy;

    checking->last = kv_key_at(checking->store, row->address);
    checking->rows++;
    checking->bytes += row->bytes;
    copy_from_row(&copy, checking->sql, row, (struct kv_choice){.budget = SIZE_MAX},
                  &checking->err);
    json_add_count(checking->result, "checked", copy.record.count > 0 || !copy_sound(&copy));
    if (!copy_sound(&copy)) {
        checking->damaged = grow(checking->damaged, checking->damaged_count, sizeof(struct kv_key));
        checking->damaged[checking->damaged_count++] = checking->last;
    }
    kv_record_free(&copy.record);
    return checking->err.code == 0 && !step_full(checking->rows, checking->bytes);
}

struct repair {
    struct kv_key key;
    bool fetch;
    json_t *result;
    struct completion completion;
};

static void on_repaired(void *context, const struct error *unused UNUSED)
{
    struct repair *repair = context;
    struct buffer text = {0};
    struct copy copy = {0};

    if (repair->fetch && replica_load(&repair->key, (struct kv_choice){0}, &copy, NULL) == 0 &&
        copy_sound(&copy)) {
        json_add_count(repair->result, "repaired", 1);
        repair->key.store->counters.repairs++;
    } else {
        if (json_object_get(repair->result, "damage") == NULL)
            json_object_set_new(repair->result, "damage", json_array());
        buffer_print(&text, "key %s is damaged or incomplete here%s",
                     kv_key_label(&repair->key).text,
                     repair->fetch ? ", and no node in reach has a good copy" : "");
        json_array_append_new(json_object_get(repair->result, "damage"),
                              json_sentence(buffer_text(&text)));
    }
    buffer_free(&text);
    kv_record_free(&copy.record);
    complete(repair->completion, NULL);
    free(repair);
}

static void on_fetched(void *context, const struct error *err, struct kv_record *record)
{
    struct repair *repair = context;

    if (record->clock.count == 0)
        on_repaired(repair, err);
    else
        replica_change(&repair->key, CHANGE_MERGE, record,
                       (struct completion){on_repaired, repair});
}

static void on_mended(void *context, const struct error *err)
{
    struct repair *repair = context;
    const struct kv_get_options options = {.values.budget = SIZE_MAX, .reads = QUORUM_ALL};

    if (err == NULL && repair->fetch)
        kv_get(&repair->key, &options, on_fetched, repair);
    else
        on_repaired(repair, err);
}

void kv_verify_step(struct node *node, const char *name, bool repair, struct buffer *cursor,
                    json_t *result, struct completion completion)
{
    struct checking checking = {.sql = store_reader(node->data), .result = result};
    struct reader reader = reader_of(buffer_slice(cursor));
    struct kv_address after = {.position = read_u64(&reader)};
    struct wait_group *group = wait_group_new(completion);

    after.name = read_sized(&reader, NAME_SIZE_MAX);
    checking.store = kv_require(node, name, &checking.err);
    if (checking.store != NULL) {
        after.store = checking.store->collection->id;
        kv_table_scan(checking.sql, after, UINT64_MAX, check_row, &checking, &checking.err);
    }
    cursor->size = 0;
    if (step_full(checking.rows, checking.bytes)) {
        buffer_put_u64(cursor, checking.last.position);
        buffer_put_sized(cursor, kv_key_name(&checking.last));
    }
    for (size_t i = 0; i < checking.damaged_count; i++) {
        struct repair *work = allocate(sizeof *work);
        *work = (struct repair){checking.damaged[i], repair, result, wait_group_share(group)};
        replica_change(&work->key, CHANGE_MEND, NULL, (struct completion){on_mended, work});
    }
    free(checking.damaged);
    wait_group_end(group, checking.err.code != 0 ? &checking.err : NULL);
}

struct salvage {
    struct node *node;
    struct sql *ruined;
    struct completion completion;
    struct link *store;
    struct kv_key after;
    struct wait_group *group;
    size_t rows;
    uint64_t bytes;
};

static bool salvage_row(void *context, const struct kv_row *row)
{
    struct salvage *salvage = context;
    struct copy copy;

    salvage->after = kv_key_at(STORE_OF(salvage->store), row->address);
    salvage->rows++;
    salvage->bytes += row->bytes;
    copy_from_row(&copy, salvage->ruined, row, (struct kv_choice){.budget = SIZE_MAX}, NULL);
    if (copy.record.clock.count > 0)
        replica_change(&salvage->after, row->state == KV_GRAVE ? CHANGE_MERGE_GRAVE : CHANGE_MERGE,
                       &copy.record, wait_group_share(salvage->group));
    kv_record_free(&copy.record);
    return !step_full(salvage->rows, salvage->bytes);
}

static void salvage_step(void *context, const struct error *err)
{
    struct salvage *salvage = context;

    if (err != NULL || salvage->node->closing || salvage->store == NULL) {
        if (err == NULL && salvage->node->closing)
            complete_with(salvage->completion, ECANCELED, "the daemon is stopping");
        else
            complete(salvage->completion, err);
        free(salvage);
        return;
    }
    salvage->group = wait_group_new((struct completion){salvage_step, salvage});
    salvage->rows = 0;
    salvage->bytes = 0;
    for (; salvage->store != NULL; salvage->store = salvage->store->next) {
        struct kv_key after = salvage->after;
        after.store = STORE_OF(salvage->store);
        if (!kv_destroyed(after.store))
            kv_table_scan(salvage->ruined, kv_key_address(&after), UINT64_MAX, salvage_row, salvage,
                          NULL);
        if (step_full(salvage->rows, salvage->bytes))
            break;
        salvage->after = (struct kv_key){0};
    }
    wait_group_end(salvage->group, NULL);
}

void kv_salvage(struct node *node, struct sql *ruined, struct completion completion)
{
    struct salvage *salvage = allocate(sizeof *salvage);

    *salvage = (struct salvage){
        .node = node, .ruined = ruined, .completion = completion, .store = node->kv->stores.first};
    salvage_step(salvage, NULL);
}
