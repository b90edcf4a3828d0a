/* Export and import. A page has the store's name and settings, then keys with their records, clocks
 * and all, so importing is a merge: it can be repeated, and undoes no later put or delete. */
#include "src/kv/serve.h"
#include "src/kv/spread.h"
#include "src/node/directory.h"

#include <string.h>

enum {
    PAGE_FORMAT = 1,
    PAGE_KEYS_MAX = 4096,
};

struct exported {
    struct kv_key key;
    struct kv_record record;
    struct completion completion;
};

struct export_step {
    struct kv_store *store;
    struct buffer *cursor;
    struct buffer *page;
    struct completion completion;
    char after[NAME_SIZE_MAX + 1];
    char next[NAME_SIZE_MAX + 1]; /* What to go on after once all keys are written; or empty. */
    struct dots written;          /* Of a key that takes several pages. */
    struct exported *keys;
    size_t count;
};

static void copy_name(char to[static NAME_SIZE_MAX + 1], struct slice name)
{
    if (name.size > 0)
        memcpy(to, name.data, name.size);
    to[name.size] = '\0';
}

/* False if the key needs another page. */
static bool write_key(struct export_step *step, const struct exported *key)
{
    const struct kv_record *record = &key->record;
    struct dots included = {0};

    if (step->page->size > PAGE_SIZE_TARGET)
        return false;
    if (record->count == 0)
        return true;
    buffer_put_sized(step->page, kv_key_name(&key->key));
    kv_record_encode(record, (struct kv_choice){&step->written, KV_VALUE_SIZE_MAX}, &included,
                     step->page);

    bool whole = true;
    for (size_t i = 0; i < record->count; i++) {
        const struct dot dot = record->versions[i].mark.dot;
        whole &= dots_have(&included, dot) || dots_have(&step->written, dot);
    }
    for (size_t i = 0; i < included.count; i++)
        dots_add(&step->written, included.items[i]);
    if (whole)
        dots_free(&step->written);
    dots_free(&included);
    return whole;
}

static void on_all_got(void *context, const struct error *err)
{
    struct export_step *step = context;
    const struct collection *collection = step->store->collection;
    const char *after = step->after;
    size_t done = 0;

    buffer_put_u8(step->page, PAGE_FORMAT);
    buffer_put_sized(step->page, slice_text(collection->name));
    policy_encode(&collection->policy, DIRECTORY_KV, step->page);
    for (; err == NULL && done < step->count && write_key(step, &step->keys[done]); done++)
        after = step->keys[done].key.name;
    step->cursor->size = 0;
    if (done < step->count || step->next[0] != '\0') {
        buffer_put_sized(step->cursor, slice_text(done < step->count ? after : step->next));
        dots_encode(&step->written, step->cursor);
    }
    for (size_t i = 0; i < step->count; i++)
        kv_record_free(&step->keys[i].record);
    free(step->keys);
    dots_free(&step->written);
    complete(step->completion, err);
    free(step);
}

static void on_got(void *context, const struct error *err, struct kv_record *record)
{
    struct exported *key = context;

    key->record = kv_record_take(record);
    complete(key->completion, err);
}

static void on_listed(void *context, const struct error *err, struct kv_page *page)
{
    struct export_step *step = context;
    struct wait_group *group = wait_group_new((struct completion){on_all_got, step});
    const struct kv_get_options options = {.values = {&step->written, KV_VALUE_SIZE_MAX}};

    if (err != NULL) {
        wait_group_end(group, err);
        return;
    }
    for (uint64_t bytes = 0; step->count < MIN(page->count, PAGE_KEYS_MAX) && bytes < MIB;)
        bytes += page->keys[step->count++].bytes;
    copy_name(step->next, slice_text(step->count < page->count ? page->keys[step->count - 1].name
                                                               : page->last));
    step->keys = allocate((step->count + 1) * sizeof *step->keys);
    for (size_t i = 0; i < step->count; i++) {
        struct exported *key = &step->keys[i];
        key->key =
            kv_key_at(step->store, (struct kv_address){.position = page->keys[i].position,
                                                       .name = slice_text(page->keys[i].name)});
        key->completion = wait_group_share(group);
        kv_get(&key->key, &options, on_got, key);
    }
    kv_page_free(page);
    wait_group_end(group, NULL);
}

void kv_export_step(struct node *node, const char *name, struct buffer *cursor, struct buffer *page,
                    struct completion completion)
{
    struct reader reader = reader_of(buffer_slice(cursor));
    struct error err;
    struct kv_store *store = kv_require(node, name, &err);

    if (store == NULL) {
        complete(completion, &err);
        return;
    }
    struct export_step *step = allocate(sizeof *step);
    *step = (struct export_step){
        .store = store, .cursor = cursor, .page = page, .completion = completion};
    copy_name(step->after, read_sized(&reader, NAME_SIZE_MAX));
    dots_decode(&step->written, &reader);
    kv_list(store, step->after, on_listed, step);
}

struct page_header {
    char name[NAME_SIZE_MAX + 1];
    struct policy policy;
};

static int read_header(struct reader *reader, struct page_header *header, struct error *err)
{
    if (read_u8(reader) > PAGE_FORMAT)
        return error_set(err, EPROTONOSUPPORT,
                         "a newer release exported this store; upgrade replfs");

    const struct slice name = read_sized(reader, NAME_SIZE_MAX);
    copy_name(header->name, name);
    policy_decode(&header->policy, DIRECTORY_KV, reader);
    if (reader->failed || name_check(name, err) != 0 ||
        directory_kind_of(header->name) != DIRECTORY_KV)
        return error_set(err, EBADMSG, "the bundle does not describe a key-value store");
    return 0;
}

/* The caller frees `record` in any case. */
static struct slice read_key(struct reader *reader, struct kv_record *record)
{
    const struct slice name = read_sized(reader, NAME_SIZE_MAX);
    struct error err;
    size_t bytes = 0;

    kv_record_decode(record, reader);
    for (size_t i = 0; i < record->count; i++)
        bytes += kv_version_value(&record->versions[i]).size;
    reader_require(reader, record->count > 0 && bytes <= KV_VALUE_SIZE_MAX &&
                               name_check(name, &err) == 0 &&
                               !slice_equal(name, slice_text(KV_CONFLICTS_NAME)));
    return name;
}

int kv_export_check(struct slice page, char name[static NAME_SIZE_MAX + 1], uint64_t *keys,
                    struct error *err)
{
    struct reader reader = reader_of(page);
    struct page_header header;
    const int code = read_header(&reader, &header, err);

    if (code != 0)
        return code;
    copy_name(name, slice_text(header.name));
    for (size_t count = 1; reader_more(&reader); count++) {
        struct kv_record record;
        read_key(&reader, &record);
        reader_require(&reader, count <= PAGE_KEYS_MAX);
        *keys += record.count > 0 && record.versions[0].presence == KV_VALUE_HERE;
        kv_record_free(&record);
    }
    return reader_done(&reader)
               ? 0
               : error_set(err, EBADMSG, "a key or value in the bundle of %s is damaged",
                           shown(name).text);
}

struct import {
    struct node *node;
    struct page_header header;
    struct buffer keys;
    struct completion completion;
};

static void import_keys(void *context, const struct error *created)
{
    struct import *import = context;
    struct reader reader = reader_of(buffer_slice(&import->keys));
    struct wait_group *group = wait_group_new(import->completion);
    struct error err = {0};
    struct kv_store *store = kv_require(import->node, import->header.name, &err);

    if (store == NULL && created != NULL)
        err = *created;
    while (store != NULL && err.code == 0 && reader_more(&reader)) {
        const struct spreading options = {.acks = store->collection->policy.acks};
        struct kv_record record;
        struct kv_key key;
        if (kv_key_make(&key, store, read_key(&reader, &record), &err) == 0 &&
            spread_check(&key, options.acks, &err) == 0)
            spread(&key, &record, options, wait_group_share(group));
        kv_record_free(&record);
    }
    buffer_free(&import->keys);
    free(import);
    wait_group_end(group, err.code != 0 ? &err : NULL);
}

void kv_import_page(struct node *node, struct slice page, struct completion completion)
{
    struct reader reader = reader_of(page);
    struct page_header header;
    uint64_t keys = 0;
    struct error err;

    if (kv_export_check(page, header.name, &keys, &err) != 0 ||
        read_header(&reader, &header, &err) != 0) {
        complete(completion, &err);
        return;
    }
    struct import *import = allocate(sizeof *import);
    *import = (struct import){.node = node, .header = header, .completion = completion};
    buffer_put_slice(&import->keys, reader.rest);
    if (kv_find(node, header.name) != NULL)
        import_keys(import, NULL);
    else
        kv_directory.create(node, header.name, &header.policy,
                            (struct completion){import_keys, import});
}
