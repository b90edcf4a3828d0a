/* records/, and the record in it. */
#include "fuse/log/task.h"

#include "src/util/units.h"

#include <inttypes.h>
#include <stdio.h>

/* Records that are opened by number share a key; one that is opened by address has its own. */
struct record_key {
    struct item_key item;
    struct hash hash;
    uint64_t hash_size;
};

static const struct inode_kind record_kind;

static struct address address_of(const struct request *request)
{
    const struct record_key *key = request->inode->key;

    return (struct address){request_id(request), key->hash, (uint8_t)key->hash_size};
}

static uint64_t record_identity(const struct scope *scope, const struct address *address)
{
    uint8_t name[9] = {'#'};

    store_u64(name + 1, address->number);
    return identity_within(scope->identity +
                               (address->hash_size > 0 ? hash_tag(&address->hash) : 0),
                           slice_of(name, sizeof name));
}

static struct attributes record_attributes(const struct scope *scope, const struct address *address,
                                           const struct record *record)
{
    return (struct attributes){.mode = MODE_VIEW,
                               .size = record->body.size,
                               .modified_ns = record->time_ns,
                               .identity = record_identity(scope, address)};
}

static struct entry record_entry(const struct scope *scope, const struct address *address,
                                 const struct record *record, struct record_key *key)
{
    *key = (struct record_key){.item = {.scope = *scope, .upper = address->number >> 32}};
    if (address->hash_size > 0) {
        key->hash = address->hash;
        key->hash_size = address->hash_size;
    }
    return (struct entry){.kind = &record_kind,
                          .key = KEY_OF(*key),
                          .item = (uint32_t)address->number,
                          .attributes = record_attributes(scope, address, record),
                          .lasting = true};
}

static int find_record(struct task *task, bool with_hashes, struct record *out, struct error *err)
{
    const struct address address = address_of(task->request);

    return stale_if_gone(view_record(task_view(task), &address, with_hashes, out, &task->need, err),
                         err);
}

static int getattr_step(struct task *task, struct error *err)
{
    const struct address address = address_of(task->request);
    struct record record;
    const int code = find_record(task, false, &record, err);

    if (code != 0)
        return code;

    const struct attributes attributes =
        record_attributes(scope_of(task->request), &address, &record);
    reply_attributes(task->request, &attributes);
    return 0;
}

static void record_getattr(struct request *request)
{
    task_run(&(struct task){.step = getattr_step, .request = request});
}

static int xattrs_step(struct task *task, struct error *err)
{
    struct record record;
    int code = find_record(task, true, &record, err);

    task->out.size = 0;
    if (code == 0)
        code = view_path(task_view(task), record.file, &task->out, &task->need, err);
    /* A record of another branch may belong to a file that this history never had. */
    if (code != 0 && code != ENOENT)
        return code;

    const struct label address = address_format(&record.address);
    const struct label predecessor = address_format(&record.predecessor);
    const struct label time = format_time(record.time_ns);
    const struct xattr xattrs[] = {
        {"user.replfs.address", slice_text(address.text)},
        {"user.replfs.predecessor", slice_text(predecessor.text)},
        {"user.replfs.time", slice_text(time.text)},
        {"user.replfs.file", buffer_slice(&task->out)},
    };
    reply_xattrs(task->request, xattrs, COUNT_OF(xattrs) - (code == ENOENT));
    return 0;
}

static void record_xattrs(struct request *request)
{
    task_run(&(struct task){.step = xattrs_step, .request = request});
}

/* The handle keeps the whole address, so it reads the same record if main moves to another branch.
 */
static int open_step(struct task *task, struct error *err)
{
    const bool immutable =
        address_of(task->request).hash_size > 0 || task_view(task)->kind == VIEW_CHECKPOINT;
    struct record record;
    const int code = find_record(task, true, &record, err);

    if (code == 0)
        reply_open(task->request, duplicate(&record.address, sizeof record.address),
                   immutable ? CACHE_IMMUTABLE : CACHE_NEVER);
    return code;
}

static void record_open(struct request *request, UNUSED int flags)
{
    task_run(&(struct task){.step = open_step, .request = request});
}

static int read_step(struct task *task, struct error *err)
{
    struct record record;
    const int code = view_record(task_view(task), task->request->handle->state, false, &record,
                                 &task->need, err);

    if (code == 0)
        reply_part(task->request, record.body, task->offset, task->size);
    return stale_if_gone(code, err);
}

static void record_read(struct request *request, uint64_t offset, size_t size)
{
    task_run(&(struct task){.step = read_step, .request = request, .offset = offset, .size = size});
}

static void record_release(struct handle *handle)
{
    free(handle->state);
}

static const struct inode_kind record_kind = {
    .getattr = record_getattr,
    .xattrs = record_xattrs,
    .open = record_open,
    .read = record_read,
    .release = record_release,
};

static int lookup_step(struct task *task, struct error *err)
{
    struct address address = {0};
    struct record record;
    struct record_key key;

    if (!address_parse(task->name, &address) || address.number == 0)
        return error_set(err, ENOENT, "a record's name is its number or its address");

    const int code = view_record(task_view(task), &address, false, &record, &task->need, err);
    if (code != 0)
        return code;

    const struct entry entry = record_entry(scope_of(task->request), &address, &record, &key);
    reply_entry(task->request, &entry);
    return 0;
}

static void directory_lookup(struct request *request, const char *name)
{
    task_run(&(struct task){.step = lookup_step, .request = request, .name = name});
}

static bool list_record(struct task *task, uint64_t number)
{
    const struct scope *scope = scope_of(task->request);
    const struct address address = {.number = number};
    struct entry entry = {
        .attributes = {.mode = S_IFREG, .identity = record_identity(scope, &address)}};
    struct need need = task->need;
    struct record_key key;
    struct record record;
    struct error ignored;
    struct label name;

    /* A record that is not at hand is not worth a wait: its name is enough. */
    if (listing_wants_entries(task->listing) &&
        view_record(&scope->view, &address, false, &record, &need, &ignored) == 0)
        entry = record_entry(scope, &address, &record, &key);
    (void)snprintf(name.text, sizeof name.text, "%012" PRIu64, number);
    return listing_add_numbered(task->listing, number, name.text, &entry);
}

/* A listing stops at the record that was newest when it began, or a fast writer could outrun it. */
static int find_end(struct task *task, uint64_t *end, struct error *err)
{
    struct view_summary summary;

    if (listing_state(task->listing) == NULL) {
        const int code = view_summary(task_view(task), &summary, &task->need, err);

        if (code != 0)
            return code;
        listing_set_state(task->listing, duplicate(&summary.last, sizeof summary.last), free);
    }
    *end = *(const uint64_t *)listing_state(task->listing);
    return 0;
}

static int list_step(struct task *task, struct error *err)
{
    uint64_t number = 0;
    uint64_t last = 0;
    uint64_t end = 0;
    int code = find_end(task, &end, err);

    if (code != 0)
        return code;
    code = view_records_from(task_view(task), listing_after_number(task->listing) + 1, &number,
                             &last, &task->need, err);
    if (code != 0 && code != ENOENT)
        return code;
    while (code == 0 && number <= MIN(last, end) && list_record(task, number))
        number++;
    reply_listing(task->request);
    return 0;
}

static void directory_list(struct request *request, struct listing *listing)
{
    task_run(&(struct task){.step = list_step, .request = request, .listing = listing});
}

static const struct inode_kind records_kind = {
    .getattr = view_directory_getattr,
    .lookup = directory_lookup,
    .list = directory_list,
};

void records_lookup(struct request *request, UNUSED const char *name)
{
    reply_fixed_directory(request, &records_kind, MODE_VIEW_DIRECTORY);
}
