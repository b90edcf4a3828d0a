/* Reading and writing /dev/fuse for libfuse, to agree on one feature that libfuse 3.14 cannot.
 *
 * Files that grow are read past the page cache, which would show a reader zeros wherever the size
 * moves on before a cached last page is dropped. From Linux 6.6 such files can be mapped with
 * MAP_SHARED all the same, if the answer to INIT asks for it. */
#include "fuse/session.h"

#include <linux/fuse.h>
#include <unistd.h>

/* FUSE_DIRECT_IO_ALLOW_MMAP, as a bit of `flags2`. */
#define ALLOW_MMAP (UINT32_C(1) << 4)

static ssize_t device_read(int descriptor, void *data, size_t size, void *context)
{
    struct mount *mount = context;
    const ssize_t received = read(descriptor, data, size);
    struct {
        struct fuse_in_header header;
        struct fuse_init_in init;
    } const *message = data;

    if (received >= (ssize_t)sizeof *message && message->header.opcode == FUSE_INIT &&
        (message->init.flags & FUSE_INIT_EXT) != 0 && (message->init.flags2 & ALLOW_MMAP) != 0)
        mount->init_to_amend = message->header.unique;
    mount->turn_bytes += received > 0 ? (size_t)received : 0;
    return received;
}

static ssize_t device_write(int descriptor, struct iovec *parts, int count, void *context)
{
    struct mount *mount = context;
    const struct fuse_out_header *header = parts[0].iov_base;

    if (mount->init_to_amend != 0 && header->unique == mount->init_to_amend && count == 2 &&
        parts[1].iov_len >= sizeof(struct fuse_init_out)) {
        struct fuse_init_out *init = parts[1].iov_base;

        init->flags |= FUSE_INIT_EXT;
        init->flags2 |= ALLOW_MMAP;
        mount->init_to_amend = 0;
    }
    mount->turn_bytes += header->len;
    return writev(descriptor, parts, count);
}

const struct fuse_custom_io device_io = {.read = device_read, .writev = device_write};
