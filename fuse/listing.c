/* The kernel resumes a listing at an offset, and a kind after a name. An offset is 1 and 2 for the
 * dots, then an entry's number or, for names, the count of entries given so far. Marks remember the
 * name at some offsets; any other is reached by listing again from the mark before it. */
#include "fuse/session.h"

#include <string.h>

enum {
    DOTS = 2,
    /* The newest are more than the largest page holds, so that reading on never counts entries,
     * which could repeat or miss one when names come and go meanwhile. */
    RECENT_MARKS = 8192,
    OLD_MARKS = 1024,
    PAGE_SIZE_MAX = 128 * 1024,
};

struct mark {
    uint64_t offset;
    char *name;
};

struct listing {
    struct mark *marks; /* By rising offset. */
    size_t mark_count;
    bool numbered;
    void *state;
    void (*release)(void *state);

    /* The page being filled. */
    struct request *request;
    struct buffer page;
    size_t room;
    bool plus;
    uint64_t start;  /* Entries up to this offset are passed over. */
    uint64_t offset; /* Of the last entry added or passed over. */
    bool passed_over;
    bool asking;
    bool ask_again;
    char after[NAME_SIZE_MAX + 1];
};

struct listing *listing_new(void)
{
    return allocate(sizeof(struct listing));
}

void *listing_state(const struct listing *listing)
{
    return listing->state;
}

void listing_set_state(struct listing *listing, void *state, void (*release)(void *state))
{
    if (listing->state != NULL && listing->state != state && listing->release != NULL)
        listing->release(listing->state);
    listing->state = state;
    listing->release = release;
}

static void drop_marks_from(struct listing *listing, size_t first)
{
    while (listing->mark_count > first)
        free(listing->marks[--listing->mark_count].name);
}

void listing_free(struct listing *listing)
{
    listing_set_state(listing, NULL, NULL);
    drop_marks_from(listing, 0);
    free(listing->marks);
    buffer_free(&listing->page);
    free(listing);
}

/* Keeps the recent marks, and of the others those that are evenly spread. */
static void thin_marks(struct listing *listing)
{
    const size_t old_count = listing->mark_count - RECENT_MARKS;
    const uint64_t spacing = listing->marks[old_count].offset / OLD_MARKS + 1;
    size_t kept = 1;

    for (size_t i = 1; i < listing->mark_count; i++) {
        const struct mark mark = listing->marks[i];

        if (i >= old_count || mark.offset / spacing != listing->marks[kept - 1].offset / spacing)
            listing->marks[kept++] = mark;
        else
            free(mark.name);
    }
    listing->mark_count = kept;
}

static void add_mark(struct listing *listing)
{
    if (listing->mark_count > 0 &&
        listing->marks[listing->mark_count - 1].offset >= listing->offset)
        return;
    if (listing->mark_count == 2 * RECENT_MARKS)
        thin_marks(listing);
    listing->marks = grow(listing->marks, listing->mark_count, sizeof *listing->marks);
    listing->marks[listing->mark_count++] =
        (struct mark){listing->offset, duplicate(listing->after, strlen(listing->after))};
}

static void move_to(struct listing *listing, uint64_t offset, const char *name)
{
    const size_t size = strnlen(name, NAME_SIZE_MAX);

    listing->offset = offset;
    memmove(listing->after, name, size);
    listing->after[size] = '\0';
}

/* Goes to the last mark at or before `start`. What lies beyond is listed afresh. */
static void seek(struct listing *listing, uint64_t start)
{
    size_t count = listing->mark_count;

    if (start <= DOTS || (start != listing->offset && !listing->numbered))
        listing_set_state(listing, NULL, NULL);
    while (count > 0 && listing->marks[count - 1].offset > start)
        count--;
    drop_marks_from(listing, count);
    if (count == 0)
        move_to(listing, DOTS, "");
    else
        move_to(listing, listing->marks[count - 1].offset, listing->marks[count - 1].name);
    listing->start = start;
}

static bool put_entry(struct listing *listing, const char *name, const struct entry *entry,
                      uint64_t offset)
{
    struct request *request = listing->request;
    fuse_req_t kernel = call_of(request)->kernel;
    const size_t left = listing->room - listing->page.size;
    char *space = (char *)buffer_reserve(&listing->page, left);
    const uint64_t identity = entry->attributes.identity != 0
                                  ? entry->attributes.identity
                                  : identity_within(request->inode->identity, slice_text(name));
    struct fuse_entry_param exported = {
        .attr = {.st_ino = identity, .st_mode = entry->attributes.mode}};

    if (kernel == NULL)
        return false;

    const size_t size = listing->plus ? fuse_add_direntry_plus(kernel, NULL, 0, name, NULL, 0)
                                      : fuse_add_direntry(kernel, NULL, 0, name, NULL, 0);
    if (size > left)
        return false;
    if (listing->plus && entry->kind != NULL && entry->lasting) {
        struct inode *inode = entry_export(request->mount, entry, identity, &exported);

        inode_remember(inode);
        inode_drop(inode);
    }
    if (listing->plus)
        fuse_add_direntry_plus(kernel, space, left, name, &exported, (off_t)offset);
    else
        fuse_add_direntry(kernel, space, left, name, &exported.attr, (off_t)offset);
    listing->page.size += size;
    return true;
}

const char *listing_after(const struct listing *listing)
{
    return listing->after;
}

bool listing_add(struct listing *listing, const char *name, const struct entry *entry)
{
    if (listing->offset < listing->start)
        listing->passed_over = true;
    else if (!put_entry(listing, name, entry, listing->offset + 1))
        return false;
    move_to(listing, listing->offset + 1, name);
    add_mark(listing);
    return true;
}

bool listing_add_name(struct listing *listing, const char *name, uint32_t type)
{
    return listing_add(listing, name, &(struct entry){.attributes.mode = type});
}

uint64_t listing_after_number(const struct listing *listing)
{
    return MAX(listing->start, listing->offset) - DOTS;
}

bool listing_add_numbered(struct listing *listing, uint64_t number, const char *name,
                          const struct entry *entry)
{
    if (!put_entry(listing, name, entry, number + DOTS))
        return false;
    listing->offset = number + DOTS;
    listing->numbered = true;
    return true;
}

bool listing_wants_entries(const struct listing *listing)
{
    return listing->plus;
}

/* A loop, so that a far seek through a kind that answers at once does not deepen the stack. */
static void ask_kind(struct listing *listing)
{
    struct descriptor *descriptor = call_of(listing->request)->descriptor;

    descriptor->references++;
    listing->asking = true;
    do {
        listing->ask_again = false;
        listing->passed_over = false;
        descriptor->handle.inode->kind->list(listing->request, listing);
    } while (listing->ask_again);
    listing->asking = false;
    descriptor_drop(descriptor);
}

void listing_read(struct request *request, size_t size, uint64_t offset, bool plus)
{
    struct listing *listing = call_of(request)->descriptor->listing;
    const struct entry dot = {
        .attributes = {.mode = S_IFDIR, .identity = request->inode->identity}};

    /* Only if a process was killed in mid-listing, and another shares its descriptor. */
    if (call_of(request)->descriptor->references > 2) {
        reply_errno(request, EBUSY);
        return;
    }
    listing->request = request;
    listing->page.size = 0;
    listing->room = MIN(size, PAGE_SIZE_MAX);
    listing->plus = plus;
    seek(listing, offset);
    if (offset < 1)
        put_entry(listing, ".", &dot, 1);
    if (offset < DOTS)
        put_entry(listing, "..", &dot, DOTS);
    ask_kind(listing);
}

void reply_listing(struct request *request)
{
    struct listing *listing = call_of(request)->descriptor->listing;

    if (listing->page.size > 0 || !listing->passed_over || request_abandoned(request))
        reply_data(request, buffer_slice(&listing->page));
    else if (listing->asking)
        listing->ask_again = true;
    else
        ask_kind(listing);
}
