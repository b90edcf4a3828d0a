/* The directory of a key-value store. */
#include "fuse/kv/key_file.h"
#include "fuse/root.h"
#include "fuse/session.h"

#include <string.h>

static const struct inode_kind folder_kind;

struct folder *folder_of(struct inode *directory)
{
    if (directory->state == NULL)
        directory->state = allocate(sizeof(struct folder));
    return directory->state;
}

static void folder_forget(struct inode *inode)
{
    free(inode->state);
}

static struct attributes folder_attributes(const struct request *request)
{
    return (struct attributes){
        .mode = S_IFDIR | 0755, .modified_ns = request->mount->mounted_ns, .lasting = true};
}

static void folder_getattr(struct request *request)
{
    const struct attributes attributes = folder_attributes(request);

    if (kv_destroyed(store_of_inode(request->inode)))
        reply_errno(request, ESTALE);
    else
        reply_attributes(request, &attributes);
}

static void folder_setattr(struct request *request, const struct attribute_change *change UNUSED)
{
    folder_getattr(request);
}

void kv_top_lookup(struct request *request, const char *name)
{
    struct kv_store *store = kv_find(request->node, name);

    if (store == NULL)
        reply_errno(request, ENOENT);
    else
        reply_entry(request, &(struct entry){.kind = &folder_kind,
                                             .key = slice_of(&store, sizeof(struct kv_store *)),
                                             .attributes = folder_attributes(request)});
}

/* Replies, and returns false, if `name` can be no key here. */
static bool make_key(struct request *request, const char *name, struct kv_key *key)
{
    struct kv_store *store = store_of_inode(request->inode);
    struct error err;

    if (kv_destroyed(store))
        reply_errno(request, ENOENT);
    else if (kv_key_make(key, store, slice_text(name), &err) != 0)
        reply_error(request, &err);
    else
        return true;
    return false;
}

struct lookup {
    struct request *request;
    struct kv_key key;
    uint64_t ticket;
};

static void reply_key(const struct lookup *lookup, const struct error *err,
                      const struct kv_record *record)
{
    struct inode *directory = lookup->request->inode;
    struct key_file *file = key_file_find(directory, lookup->key.name);
    struct buffer key = {0};
    struct entry entry = {.kind = &key_file_kind, .attributes.mode = S_IFREG | 0644};

    if (file != NULL) {
        key_file_learn(file, lookup->ticket, err, record);
        entry.attributes = key_file_attributes(file);
    } else if (record->count > 0) {
        entry.attributes.size = record->versions[0].size;
        entry.attributes.modified_ns = record->versions[0].written_ns;
    }
    inode_key_put(&key, lookup->key.store, lookup->key.name);
    entry.key = buffer_slice(&key);
    inode_hold(directory);
    reply_entry(lookup->request, &entry);
    struct inode *inode = inode_find(directory->mount, &key_file_kind, entry.key);
    if (inode != NULL && inode->state == NULL)
        key_file_learn(key_file_adopt(inode, directory, &lookup->key), lookup->ticket, err, record);
    inode_drop(directory);
    buffer_free(&key);
}

static void on_looked_up(void *context, const struct error *err, struct kv_record *record)
{
    struct lookup *lookup = context;
    const struct key_file *file = key_file_find(lookup->request->inode, lookup->key.name);
    const bool being_made =
        file != NULL && (file->drafts.count > 0 || file->ticket > lookup->ticket);
    struct error unwritable;

    /* A key that cannot be read can still be written, as on the far side of a partition, but only
     * if its name leads somewhere. Anything else on that inode then gets the error. */
    if (err != NULL && kv_check_writable(lookup->key.store, lookup->key.name, &unwritable) != 0)
        reply_error(lookup->request, err);
    else if (err == NULL && record->count == 0 && !being_made)
        reply_errno(lookup->request, ENOENT);
    else
        reply_key(lookup, err, record);
    free(lookup);
}

static void look_up(struct request *request, const struct kv_key *key)
{
    struct lookup *lookup = allocate(sizeof *lookup);

    *lookup = (struct lookup){request, *key, ++folder_of(request->inode)->tickets};
    kv_get(key, &(struct kv_get_options){0}, on_looked_up, lookup);
}

static void start_lookup(struct key_turn *turn)
{
    look_up(turn->request, turn->subject);
    free(turn->subject);
    key_turn_end(turn);
}

static void folder_lookup(struct request *request, const char *name)
{
    struct key_file *file = key_file_find(request->inode, name);
    struct kv_key key;

    if (strcmp(name, KV_CONFLICTS_NAME) == 0)
        conflicts_lookup(request);
    else if (file != NULL && folder_of(request->inode)->late_commits > 0)
        key_turn_take((struct key_turn){.file = file,
                                        .request = request,
                                        .start = start_lookup,
                                        .subject = duplicate(&file->key, sizeof file->key)});
    else if (make_key(request, name, &key))
        look_up(request, &key);
}

static void folder_create(struct request *request, const char *name, uint32_t mode UNUSED,
                          int flags)
{
    struct env *env = request->node->env;
    struct buffer id = {0};
    struct kv_key key;
    struct error err;

    if (!make_key(request, name, &key))
        return;
    if (kv_check_writable(key.store, name, &err) != 0) {
        reply_error(request, &err);
        return;
    }
    inode_key_put(&id, key.store, name);
    key_create(
        request, &key,
        &(struct entry){.kind = &key_file_kind,
                        .key = buffer_slice(&id),
                        .attributes = {.mode = S_IFREG | 0644, .modified_ns = env->wall_ns(env)}},
        flags);
    buffer_free(&id);
}

static void on_deleted(void *context, const struct error *err,
                       const struct kv_receipt *receipt UNUSED)
{
    struct key_turn *turn = context;

    /* A file that was created and not yet closed is no key so far. */
    if (err != NULL && err->code == ENOENT && turn->file->drafts.count > 0)
        err = NULL;
    if (err == NULL)
        key_file_unlink(turn->file);
    complete(reply_on_completion(turn->request), err);
    key_turn_end(turn);
}

static void start_unlink(struct key_turn *turn)
{
    kv_put(&turn->file->key, &(struct kv_put_options){0}, on_deleted, turn);
}

static void folder_unlink(struct request *request, const char *name)
{
    struct key_file *file = key_file_find(request->inode, name);

    if (file == NULL)
        reply_errno(request, ENOENT);
    else
        key_turn_take((struct key_turn){.file = file, .request = request, .start = start_unlink});
}

/* A page of keys, and how far it has been given to the kernel. */
struct cursor {
    struct kv_page *page;
    size_t next;
};

struct lister {
    struct request *request;
    struct listing *listing;
    size_t versions;
    uint32_t type;
    struct link link;
};

static void cursor_free(void *state)
{
    struct cursor *cursor = state;

    kv_page_free(cursor->page);
    free(cursor);
}

static void list_on(struct lister *lister);

static void on_page(void *context, const struct error *err, struct kv_page *page)
{
    struct lister *lister = context;

    if (err != NULL) {
        reply_error(lister->request, err);
        free(lister);
        return;
    }
    struct cursor *cursor = allocate(sizeof *cursor);
    cursor->page = page;
    listing_set_state(lister->listing, cursor, cursor_free);
    list_on(lister);
}

static void list_on(struct lister *lister)
{
    struct cursor *cursor = listing_state(lister->listing);
    bool any = false;

    for (; cursor != NULL && cursor->next < cursor->page->count; cursor->next++) {
        const struct kv_listed *key = &cursor->page->keys[cursor->next];
        if (key->versions < lister->versions)
            continue;
        any = true;
        if (!listing_add_name(lister->listing, key->name, lister->type))
            break;
    }
    if (cursor != NULL &&
        (any || cursor->page->last[0] == '\0' || request_abandoned(lister->request))) {
        reply_listing(lister->request);
        free(lister);
        return;
    }
    kv_list(store_of_inode(lister->request->inode),
            cursor != NULL ? cursor->page->last : listing_after(lister->listing), on_page, lister);
}

void folder_resume(struct folder *folder)
{
    if (folder->late_commits > 0)
        return;

    struct list waiting = list_take(&folder->listings);
    for (struct link *link; (link = list_pop(&waiting)) != NULL;)
        list_on(CONTAINER_OF(link, struct lister, link));
}

void list_keys(struct request *request, struct listing *listing, size_t versions, uint32_t type)
{
    const struct folder *folder = request->inode->state;
    struct lister *lister = allocate(sizeof *lister);

    *lister = (struct lister){request, listing, versions, type, {0}};
    if (folder != NULL && folder->late_commits > 0 && listing_after(listing)[0] == '\0')
        list_append(&folder_of(request->inode)->listings, &lister->link);
    else
        list_on(lister);
}

static void folder_list(struct request *request, struct listing *listing)
{
    list_keys(request, listing, 1, S_IFREG);
}

static const struct inode_kind folder_kind = {
    .getattr = folder_getattr,
    .setattr = folder_setattr,
    .forget = folder_forget,
    .lookup = folder_lookup,
    .list = folder_list,
    .create = folder_create,
    .unlink = folder_unlink,
    .rename = key_rename,
};
