#include "fuse/text_file.h"

#include "fuse/session.h"

static void text_generate(struct request *request)
{
    const struct text_file *file = request->inode->key;

    file->generate(request, file->subject);
}

static void text_open(struct request *request, UNUSED int flags)
{
    text_generate(request);
}

static void text_read(struct request *request, uint64_t offset, size_t size)
{
    reply_part(request, buffer_slice(request->handle->state), offset, size);
}

static void text_release(struct handle *handle)
{
    buffer_free(handle->state);
    free(handle->state);
}

static const struct inode_kind text_kind = {
    .getattr = text_generate,
    .open = text_open,
    .read = text_read,
    .release = text_release,
};

struct entry text_file_entry(const struct text_file *file)
{
    return (struct entry){.kind = &text_kind, .key = KEY_OF(*file), .attributes.mode = MODE_VIEW};
}

void reply_text(struct request *request, struct buffer *text, int64_t modified_ns)
{
    struct buffer taken = buffer_take(text);

    if (call_of(request)->purpose == CALL_OPEN) {
        reply_open(request, duplicate(&taken, sizeof taken), CACHE_NEVER);
        return;
    }
    reply_attributes(
        request,
        &(struct attributes){.mode = MODE_VIEW, .size = taken.size, .modified_ns = modified_ns});
    buffer_free(&taken);
}
