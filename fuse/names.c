/* Listings of directories whose names are all at hand, in no order. */
#include "fuse/listing.h"

#include <string.h>

struct names {
    char **all;
    size_t count;
    bool sorted;
};

static void free_names(void *context)
{
    struct names *names = context;

    for (size_t i = 0; i < names->count; i++)
        free(names->all[i]);
    free(names->all);
    free(names);
}

bool listing_has_names(const struct listing *listing)
{
    return listing_state(listing) != NULL;
}

void listing_keep_name(struct listing *listing, const char *name)
{
    if (!listing_has_names(listing))
        listing_set_state(listing, allocate(sizeof(struct names)), free_names);

    struct names *names = listing_state(listing);
    names->all = grow(names->all, names->count, sizeof *names->all);
    names->all[names->count++] = duplicate(name, strlen(name));
}

static int compare_names(const void *a, const void *b)
{
    return strcmp(*(char *const *)a, *(char *const *)b);
}

void reply_kept_directories(struct request *request, struct listing *listing)
{
    struct names *names = listing_state(listing);

    if (names != NULL && !names->sorted) {
        sort(names->all, names->count, sizeof *names->all, compare_names);
        names->sorted = true;
    }
    for (size_t i = 0; names != NULL && i < names->count; i++) {
        if (strcmp(names->all[i], listing_after(listing)) > 0 &&
            !listing_add_name(listing, names->all[i], S_IFDIR))
            break;
    }
    reply_listing(request);
}
