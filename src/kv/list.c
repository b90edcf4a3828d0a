/* Listing: every member gives its next rows in one order, and they are merged as far as all have
 * got. So a key is found wherever it lies, and a tombstone on one node hides a stale copy on
 * another. */
#include "src/kv/serve.h"

#include <string.h>

enum {
    ROWS_PER_PAGE = 4096,
    ROWS_PER_MEMBER_MIN = 32,
};

struct row {
    char *name;
    uint64_t position;
    struct kv_record record;
};

struct listing {
    struct kv_store *store;
    kv_paged *paged;
    void *context;
    struct kv_key after;
    struct kv_key end; /* The last that every member has spoken of; no name if all are done. */
    struct map rows;
    struct partition_set covered;
    size_t answered;
    struct wait_group *group;
};

static int compare_keys(uint64_t position, const char *name, uint64_t other_position,
                        const char *other_name)
{
    return position != other_position ? COMPARE(position, other_position)
                                      : strcmp(name, other_name);
}

static bool key_before(const struct kv_key *a, const struct kv_key *b)
{
    return compare_keys(a->position, a->name, b->position, b->name) < 0;
}

static void add_row(struct listing *listing, const struct kv_key *key,
                    const struct kv_record *record)
{
    struct row *row = map_get(&listing->rows, kv_key_name(key));

    if (row == NULL) {
        row = allocate(sizeof *row);
        row->name = duplicate(key->name, key->size);
        row->position = key->position;
        map_put(&listing->rows, kv_key_name(key), row);
    }
    kv_record_merge(&row->record, record);
}

static void take_answer(struct listing *listing, struct slice answer)
{
    struct reader reader = reader_of(answer);
    struct partition_set settled = {0};
    struct kv_key last = listing->after;
    size_t count = 0;

    read_into(&reader, settled.bits, sizeof settled.bits);
    while (read_u8(&reader) == 1) {
        const struct slice name = read_sized(&reader, NAME_SIZE_MAX);
        struct kv_record record;
        struct kv_key key;
        struct error err;
        kv_record_decode(&record, &reader);
        reader_require(&reader, ++count <= LIST_ROWS_MAX);
        if (!reader.failed && kv_key_make(&key, listing->store, name, &err) == 0 &&
            key_before(&last, &key)) {
            add_row(listing, &key, &record);
            last = key;
        }
        kv_record_free(&record);
    }
    const bool more = read_u8(&reader) != 0;
    if (!reader_done(&reader) || (more && !key_before(&listing->after, &last)))
        return;
    if (more && (listing->end.size == 0 || key_before(&last, &listing->end)))
        listing->end = last;
    for (size_t i = 0; i < sizeof settled.bits; i++)
        listing->covered.bits[i] |= settled.bits[i];
    listing->answered++;
}

static void on_answer(void *context, struct peer *peer UNUSED, const struct error *err,
                      struct slice answer)
{
    struct listing *listing = context;

    if (err == NULL)
        take_answer(listing, answer);
    wait_group_end(listing->group, NULL);
}

/* Every acknowledged key is among the answers if fewer than `acks` members kept silent. Otherwise
 * each partition needs at least a node that has it in full. */
static int check_coverage(const struct listing *listing, struct error *err)
{
    struct kv_store *store = listing->store;
    const struct policy *policy = &store->collection->policy;
    const size_t members = cluster_members(store->kv->node)->count;
    const size_t last =
        listing->end.size > 0 ? partition_of(listing->end.position) : PARTITIONS - 1;
    bool covered = true;

    if (kv_store_check(store, err) != 0)
        return err->code;
    for (size_t index = partition_of(listing->after.position); index <= last; index++)
        covered &= partition_set_has(&listing->covered, index);
    if (listing->answered >= placement_quorum(store, policy->reads) &&
        (covered || listing->answered + placement_quorum(store, policy->acks) > members))
        return 0;
    return error_set(err, EHOSTUNREACH,
                     "too few nodes in reach to list %s: %zu of %zu answered; see 'replfs peers'",
                     shown(store->collection->name).text, listing->answered, members);
}

static int compare_listed(const void *left, const void *right)
{
    const struct kv_listed *a = left;
    const struct kv_listed *b = right;

    return compare_keys(a->position, a->name, b->position, b->name);
}

static struct kv_page *make_page(const struct listing *listing)
{
    const struct kv_key *end = &listing->end;
    struct kv_page *page = allocate(sizeof *page);
    struct map_cursor cursor = {0};

    memcpy(page->last, end->name, sizeof page->last);
    for (struct row *row; (row = map_next(&listing->rows, &cursor)) != NULL;) {
        if (row->record.count == 0 ||
            (end->size > 0 && compare_keys(row->position, row->name, end->position, end->name) > 0))
            continue;
        page->keys = grow(page->keys, page->count, sizeof *page->keys);
        page->keys[page->count++] = (struct kv_listed){row->name, row->position, row->record.count,
                                                       kv_record_bytes(&row->record)};
        row->name = NULL;
    }
    sort(page->keys, page->count, sizeof *page->keys, compare_listed);
    return page;
}

static void row_free(void *value)
{
    struct row *row = value;

    kv_record_free(&row->record);
    free(row->name);
    free(row);
}

static void on_all_answered(void *context, const struct error *unused UNUSED)
{
    struct listing *listing = context;
    struct error err;
    struct kv_page *page = check_coverage(listing, &err) == 0 ? make_page(listing) : NULL;

    map_clear(&listing->rows, row_free);
    listing->paged(listing->context, page == NULL ? &err : NULL, page);
    free(listing);
}

void kv_list(struct kv_store *store, const char *after, kv_paged *paged, void *context)
{
    const struct peer_set *members = cluster_members(store->kv->node);
    struct kv_key key = {.store = store};
    struct buffer body = {0};
    struct error err;

    if (after[0] != '\0' && kv_key_make(&key, store, slice_text(after), &err) != 0) {
        paged(context, &err, NULL);
        return;
    }
    struct listing *listing = allocate(sizeof *listing);
    *listing = (struct listing){.store = store, .paged = paged, .context = context, .after = key};
    listing->group = wait_group_new((struct completion){on_all_answered, listing});
    buffer_put_u8(&body, OPERATION_LIST);
    kv_key_encode(&key, &body);
    buffer_put_varint(&body, MIN(MAX(ROWS_PER_PAGE / MAX(members->count, 1), ROWS_PER_MEMBER_MIN),
                                 LIST_ROWS_MAX));
    for (size_t i = 0; i < members->count; i++) {
        if (peer_usable(members->peers[i]) &&
            kv_call(store->kv, ROUTE_READ, members->peers[i], buffer_slice(&body), on_answer,
                    listing, &err) == 0)
            wait_group_share(listing->group);
    }
    buffer_free(&body);
    wait_group_end(listing->group, NULL);
}

void kv_page_free(struct kv_page *page)
{
    if (page == NULL)
        return;
    for (size_t i = 0; i < page->count; i++)
        free(page->keys[i].name);
    free(page->keys);
    free(page);
}
