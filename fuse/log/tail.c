/* tail/, whose names are questions: N, since@TIME, follow and follow@N. */
#include "fuse/log/scope.h"

#include "src/util/units.h"

#include <string.h>

/* What follows `prefix` in `name`, or NULL. */
static const char *after_prefix(const char *name, const char *prefix)
{
    return strncmp(name, prefix, strlen(prefix)) == 0 ? name + strlen(prefix) : NULL;
}

static int answer(struct request *request, const char *name, struct error *err)
{
    const bool live = scope_of(request)->view.kind == VIEW_MAIN;
    const char *time = after_prefix(name, "since@");
    const char *from = after_prefix(name, "follow@");
    uint64_t number = 0;
    int64_t time_ns = 0;

    if (time != NULL) {
        if (parse_time(time, &time_ns, err) != 0)
            return EINVAL;
        since_lookup(request, time_ns);
    } else if (live && from != NULL) {
        if (parse_number(from, 0, INT64_MAX, &number, err) != 0)
            return EINVAL;
        follow_lookup(request, MAX(number, 1));
    } else if (live && strcmp(name, "follow") == 0) {
        follow_lookup(request, 0);
    } else if (parse_number(name, 0, INT64_MAX, &number, NULL) == 0) {
        last_records_lookup(request, number);
    } else {
        return error_set(err, ENOENT, "no such tail");
    }
    return 0;
}

static void directory_lookup(struct request *request, const char *name)
{
    struct error err;

    if (!log_exists(scope_of(request)->view.log))
        reply_errno(request, ESTALE);
    else if (answer(request, name, &err) != 0)
        reply_error(request, &err);
}

/* One example shows how the directory works. Nothing that blocks is listed. */
static void directory_list(struct request *request, struct listing *listing)
{
    if (listing_after(listing)[0] == '\0')
        listing_add_name(listing, "10", S_IFREG);
    reply_listing(request);
}

static const struct inode_kind tail_kind = {
    .getattr = view_directory_getattr,
    .lookup = directory_lookup,
    .list = directory_list,
};

void tail_lookup(struct request *request, UNUSED const char *name)
{
    reply_fixed_directory(request, &tail_kind, MODE_VIEW_DIRECTORY);
}
