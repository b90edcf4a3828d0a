#include "fuse/log/scope.h"

#include "fuse/root.h"

#include <string.h>

static const struct fixture fixtures[] = {
    {"branches", S_IFDIR, true, branches_lookup},
    {"checkpoints", S_IFDIR, true, checkpoints_lookup},
    {"holes", S_IFREG, true, holes_lookup},
    {"latest", S_IFREG, false, latest_lookup},
    {"records", S_IFDIR, false, records_lookup},
    {"status", S_IFREG, true, status_lookup},
    {"stream", S_IFREG, false, stream_lookup},
    {"tail", S_IFDIR, false, tail_lookup},
};

static bool shows(const struct scope *scope, const struct fixture *fixture)
{
    return scope->top != 0 || !fixture->top_only;
}

const struct fixture *fixture_find(const struct scope *scope, uint64_t folder, const char *name)
{
    for (size_t i = 0; folder == FILE_ROOT && i < COUNT_OF(fixtures); i++) {
        if (shows(scope, &fixtures[i]) && strcmp(fixtures[i].name, name) == 0)
            return &fixtures[i];
    }
    return NULL;
}

/* They come before the files, none of which can have such a name. */
bool fixtures_list(const struct scope *scope, struct listing *listing)
{
    const char *after = listing_after(listing);
    const struct fixture *last = fixture_find(scope, FILE_ROOT, after);

    if (last == NULL && after[0] != '\0')
        return true;
    for (size_t i = last != NULL ? (size_t)(last - fixtures) + 1 : 0; i < COUNT_OF(fixtures); i++) {
        if (shows(scope, &fixtures[i]) &&
            !listing_add_name(listing, fixtures[i].name, fixtures[i].type))
            return false;
    }
    return true;
}

uint64_t place_id(struct place place)
{
    const struct item_key *key = place.inode->key;

    return key->upper << 32 | place.item;
}

uint64_t request_id(const struct request *request)
{
    return place_id((struct place){request->inode, request->item});
}

static struct attributes directory_attributes(const struct scope *scope, uint32_t mode)
{
    const bool frozen = scope->view.kind == VIEW_CHECKPOINT;

    return (struct attributes){
        .mode = mode, .modified_ns = frozen ? scope->made_ns : log_modified_ns(scope->view.log)};
}

void reply_fixed_directory(struct request *request, const struct inode_kind *kind, uint32_t mode)
{
    const struct scope *scope = scope_of(request);

    reply_entry(request, &(struct entry){.kind = kind,
                                         .key = KEY_OF(*scope),
                                         .attributes = directory_attributes(scope, mode),
                                         .lasting = true});
}

void reply_directory_attributes(struct request *request, uint32_t mode)
{
    const struct attributes attributes = directory_attributes(scope_of(request), mode);

    if (log_exists(scope_of(request)->view.log))
        reply_attributes(request, &attributes);
    else
        reply_errno(request, ESTALE);
}

void view_directory_getattr(struct request *request)
{
    reply_directory_attributes(request, MODE_VIEW_DIRECTORY);
}

/* These need nothing from other nodes and no key, so `status` can always be reached. */
struct attributes scope_attributes(const struct scope *scope)
{
    struct attributes attributes = directory_attributes(scope, S_IFDIR | 0755);

    attributes.identity = scope->identity;
    return attributes;
}

struct entry scope_entry(const struct scope *scope, struct item_key *key)
{
    *key = (struct item_key){.scope = *scope};
    return (struct entry){.kind = &folder_kind,
                          .key = KEY_OF(*key),
                          .item = FILE_ROOT,
                          .attributes = scope_attributes(scope),
                          .lasting = scope->top != 0};
}

struct entry log_top_entry(struct log *log, struct item_key *key)
{
    const struct scope scope = {
        .view = view_main(log), .identity = identity_within(0, BYTES_OF(*log_id(log))), .top = 1};

    return scope_entry(&scope, key);
}

void log_top_lookup(struct request *request, const char *name)
{
    struct item_key key;
    const struct entry entry = log_top_entry(log_find(request->node, name), &key);

    reply_entry(request, &entry);
}
