#include "src/node/directory.h"

const struct directory_type *directory_type_for(enum directory_kind kind)
{
    static const struct directory_type *const types[DIRECTORY_KIND_COUNT] = {
        [DIRECTORY_LOG] = &log_directory,
        [DIRECTORY_KV] = &kv_directory,
        [DIRECTORY_QUEUE] = &queue_directory,
    };

    return types[kind];
}

const struct directory_type *directory_type_of(const char *name)
{
    return directory_type_for(directory_kind_of(name));
}
