#include "fuse/session.h"

#include <string.h>
#include <xxhash.h>

/* The key of the mount's table: the kind, then the kind's own key. The caller frees it. */
static struct buffer full_key(const struct inode_kind *kind, struct slice key)
{
    const uintptr_t address = (uintptr_t)kind;
    struct buffer full = {0};

    buffer_put(&full, &address, sizeof address);
    buffer_put_slice(&full, key);
    return full;
}

struct inode *inode_find(struct mount *mount, const struct inode_kind *kind, struct slice key)
{
    struct buffer full = full_key(kind, key);
    struct inode *inode = map_get(&mount->inodes_by_key, buffer_slice(&full));

    buffer_free(&full);
    return inode;
}

static void attach(struct inode *inode, struct slice key)
{
    struct buffer full = full_key(inode->kind, key);
    void *old_key = inode->key;

    inode->key = duplicate(key.size > 0 ? key.data : (const void *)"", key.size);
    inode->key_size = key.size;
    map_put(&inode->mount->inodes_by_key, buffer_slice(&full), inode);
    buffer_free(&full);
    free(old_key);
}

void inode_detach(struct inode *inode)
{
    struct map *table = &inode->mount->inodes_by_key;
    struct buffer full = full_key(inode->kind, slice_of(inode->key, inode->key_size));

    if (map_get(table, buffer_slice(&full)) == inode)
        map_remove(table, buffer_slice(&full));
    buffer_free(&full);
}

void inode_rekey(struct inode *inode, struct slice key)
{
    inode_detach(inode);
    attach(inode, key);
}

struct inode *inode_obtain(struct mount *mount, const struct entry *entry, uint64_t identity)
{
    struct inode *inode = inode_find(mount, entry->kind, entry->key);

    if (inode == NULL) {
        inode = allocate(sizeof *inode);
        inode->kind = entry->kind;
        inode->mount = mount;
        inode->identity = entry->attributes.identity != 0 ? entry->attributes.identity : identity;
        inode->slot = slots_add(&mount->inodes, inode);
        attach(inode, entry->key);
    }
    inode_hold(inode);
    return inode;
}

void inode_hold(struct inode *inode)
{
    inode->references++;
}

void inode_drop(struct inode *inode)
{
    struct mount *mount = inode->mount;

    if (--inode->references > 0)
        return;
    inode_detach(inode);
    if (inode->kind->forget != NULL)
        inode->kind->forget(inode);
    slots_remove(&mount->inodes, inode->slot);
    free(inode->key);
    free(inode);
    if (mount->inodes.used == 0)
        mount_free(mount);
}

/* However many lookups the kernel counts, they hold one reference. */
void inode_remember(struct inode *inode)
{
    if (inode->lookups++ == 0)
        inode_hold(inode);
}

void inode_forget(struct inode *inode, uint64_t count)
{
    if (inode->lookups == 0)
        return;
    inode->lookups -= MIN(count, inode->lookups);
    if (inode->lookups == 0)
        inode_drop(inode);
}

void inodes_forget_all(struct mount *mount)
{
    for (uint32_t slot = 1; slot <= mount->inodes.size; slot++) {
        struct inode *inode = slots_get(&mount->inodes, slot);

        if (inode != NULL)
            inode_forget(inode, UINT64_MAX);
    }
}

struct node *inode_node(const struct inode *inode)
{
    return inode->mount->node;
}

fuse_ino_t place_number(struct place place)
{
    return (fuse_ino_t)place.inode->slot << 32 | place.item;
}

struct place place_of(const struct mount *mount, fuse_ino_t number)
{
    if (number == FUSE_ROOT_ID)
        return (struct place){.inode = mount->root};
    return (struct place){slots_get(&mount->inodes, number >> 32), (uint32_t)number};
}

uint64_t identity_within(uint64_t parent, struct slice name)
{
    /* Positive for tools that keep it signed, and never 0 or the root's. */
    return XXH3_64bits_withSeed(name.data, name.size, parent) >> 1 | 2;
}
