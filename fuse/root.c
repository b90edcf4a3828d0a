#include "fuse/root.h"

#include "fuse/listing.h"
#include "fuse/session.h"
#include "src/node/directory.h"

static void (*const top_lookups[DIRECTORY_KIND_COUNT])(struct request *, const char *) = {
    [DIRECTORY_LOG] = log_top_lookup,
    [DIRECTORY_KV] = kv_top_lookup,
    [DIRECTORY_QUEUE] = queue_top_lookup,
};

static void root_getattr(struct request *request)
{
    reply_attributes(request, &(struct attributes){.mode = S_IFDIR | 0755,
                                                   .modified_ns = request->mount->mounted_ns,
                                                   .lasting = true});
}

/* Archives that hold "." set its mode and times; there is nowhere to keep them. */
static void root_setattr(struct request *request, UNUSED const struct attribute_change *change)
{
    root_getattr(request);
}

static void root_lookup(struct request *request, const char *name)
{
    const struct directory_type *type = directory_type_of(name);

    if (top_lookups[type->kind] != NULL && type->exists(request->node, name))
        top_lookups[type->kind](request, name);
    else
        reply_errno(request, ENOENT);
}

static void keep_name(void *listing, const char *name)
{
    listing_keep_name(listing, name);
}

static void root_list(struct request *request, struct listing *listing)
{
    if (!listing_has_names(listing)) {
        for (enum directory_kind kind = 0; kind < DIRECTORY_KIND_COUNT; kind++)
            directory_type_for(kind)->each(request->node, keep_name, listing);
    }
    reply_kept_directories(request, listing);
}

static void root_mkdir(struct request *request, const char *name, UNUSED uint32_t mode)
{
    const struct directory_type *type = directory_type_of(name);
    const struct policy policy = policy_default(type->kind);

    type->create(request->node, name, &policy, lookup_on_completion(request, name));
}

const struct inode_kind root_kind = {
    .getattr = root_getattr,
    .setattr = root_setattr,
    .lookup = root_lookup,
    .list = root_list,
    .mkdir = root_mkdir,
};
