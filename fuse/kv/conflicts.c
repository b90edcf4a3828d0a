/* .conflicts/: a directory for each key with several versions, and in it a file for each. */
#include "fuse/kv/key_file.h"

#include "fuse/session.h"
#include "src/util/map.h"

#include <string.h>

static const struct inode_kind conflict_kind;
static const struct inode_kind version_kind;

/* The inode key of a conflict, whose version is zeroed, or of one version. */
struct subject {
    struct kv_store *store;
    struct kv_mark mark;
    uint64_t size;
    int64_t written_ns;
    char name[NAME_SIZE_MAX + 1];
};

/* A request that needs the key's record. */
struct reading {
    struct request *request;
    struct listing *listing;
    struct subject subject;
    void (*then)(const struct reading *reading, const struct kv_record *record);
};

static void on_read(void *context, const struct error *err, struct kv_record *record)
{
    struct reading *reading = context;

    if (err != NULL)
        reply_error(reading->request, err);
    else
        reading->then(reading, record);
    free(reading);
}

static struct kv_key key_of(const struct subject *subject)
{
    struct kv_key key;
    struct error err;

    kv_key_make(&key, subject->store, slice_text(subject->name), &err);
    return key;
}

static void read_then(const struct reading *reading, struct dot value)
{
    const struct kv_key key = key_of(&reading->subject);

    kv_get(&key, &(struct kv_get_options){.only = value}, on_read,
           duplicate(reading, sizeof *reading));
}

static struct subject subject_of(const struct request *request)
{
    return *(const struct subject *)request->inode->key;
}

static struct attributes directory_attributes(const struct request *request)
{
    return (struct attributes){.mode = S_IFDIR | 0755, .modified_ns = request->mount->mounted_ns};
}

static void directory_getattr(struct request *request)
{
    const struct attributes attributes = directory_attributes(request);

    reply_attributes(request, &attributes);
}

static struct attributes version_attributes(const struct subject *subject)
{
    return (struct attributes){
        .mode = S_IFREG | 0644, .size = subject->size, .modified_ns = subject->written_ns};
}

static void version_getattr(struct request *request)
{
    const struct attributes attributes = version_attributes(request->inode->key);

    reply_attributes(request, &attributes);
}

static void open_version(const struct reading *reading, const struct kv_record *record)
{
    const struct kv_version *version = kv_record_find(record, reading->subject.mark.dot);

    /* Reads go by the size found at the lookup, which another member may have given. */
    if (version == NULL)
        reply_errno(reading->request, ENOENT);
    else if (version->size != reading->subject.size)
        reply_errno(reading->request, EIO);
    else
        key_open_value(reading->request, kv_version_value(version));
}

static void version_open(struct request *request, int flags UNUSED)
{
    const struct subject subject = subject_of(request);

    read_then(&(struct reading){request, NULL, subject, open_version}, subject.mark.dot);
}

static void reply_version(const struct reading *reading, const struct kv_record *record)
{
    const struct kv_version *version = kv_record_find(record, reading->subject.mark.dot);
    struct subject subject = reading->subject;

    if (version == NULL) {
        reply_errno(reading->request, ENOENT);
        return;
    }
    subject.size = version->size;
    subject.written_ns = version->written_ns;
    reply_entry(reading->request, &(struct entry){.kind = &version_kind,
                                                  .key = KEY_OF(subject),
                                                  .attributes = version_attributes(&subject)});
}

static void conflict_lookup(struct request *request, const char *name)
{
    struct subject subject = subject_of(request);

    if (kv_mark_parse(name, &subject.mark, NULL) != 0)
        reply_errno(request, ENOENT);
    else
        read_then(&(struct reading){request, NULL, subject, reply_version}, (struct dot){0});
}

static void list_versions(const struct reading *reading, const struct kv_record *record)
{
    /* A name starts with the rank, so the last in order is the one that the key shows. */
    for (size_t i = record->count; i-- > 0;) {
        const struct label name = kv_mark_format(record->versions[i].mark);
        if (strcmp(name.text, listing_after(reading->listing)) > 0 &&
            !listing_add_name(reading->listing, name.text, S_IFREG))
            break;
    }
    reply_listing(reading->request);
}

static void conflict_list(struct request *request, struct listing *listing)
{
    read_then(&(struct reading){request, listing, subject_of(request), list_versions},
              (struct dot){0});
}

static void on_dropped(void *context, const struct error *err,
                       const struct kv_receipt *receipt UNUSED)
{
    complete(reply_on_completion(context), err);
}

static void conflict_unlink(struct request *request, const char *name)
{
    const struct kv_key key = key_of(request->inode->key);
    struct kv_mark mark;

    if (kv_mark_parse(name, &mark, NULL) != 0)
        reply_errno(request, ENOENT);
    else
        kv_put(&key, &(struct kv_put_options){.seen = &(struct kv_context){.extra = mark.dot}},
               on_dropped, request);
}

static void reply_conflict(const struct reading *reading, const struct kv_record *record)
{
    if (record->count < 2)
        reply_errno(reading->request, ENOENT);
    else
        reply_entry(reading->request,
                    &(struct entry){.kind = &conflict_kind,
                                    .key = KEY_OF(reading->subject),
                                    .attributes = directory_attributes(reading->request)});
}

static void top_lookup(struct request *request, const char *name)
{
    struct subject subject = {.store = store_of_inode(request->inode)};
    struct kv_key key;
    struct error err;

    if (kv_key_make(&key, subject.store, slice_text(name), &err) != 0) {
        reply_errno(request, ENOENT);
        return;
    }
    memcpy(subject.name, key.name, key.size);
    read_then(&(struct reading){request, NULL, subject, reply_conflict}, (struct dot){0});
}

static void top_list(struct request *request, struct listing *listing)
{
    list_keys(request, listing, 2, S_IFDIR);
}

static const struct inode_kind top_kind = {
    .getattr = directory_getattr,
    .lookup = top_lookup,
    .list = top_list,
};

static const struct inode_kind conflict_kind = {
    .getattr = directory_getattr,
    .lookup = conflict_lookup,
    .list = conflict_list,
    .unlink = conflict_unlink,
};

static const struct inode_kind version_kind = {
    .getattr = version_getattr,
    .open = version_open,
    .read = key_read,
    .release = key_release,
};

void conflicts_lookup(struct request *request)
{
    reply_entry(request,
                &(struct entry){.kind = &top_kind,
                                .key = slice_of(request->inode->key, request->inode->key_size),
                                .attributes = directory_attributes(request)});
}
