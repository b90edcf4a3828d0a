#include "daemon/api/record_json.h"

#include "daemon/api/api.h"
#include "src/util/units.h"

json_t *record_json(const struct record *record)
{
    json_t *object = must_exist(json_pack("{s:o, s:s, s:s, s:s, s:n}", "number",
                                          json_count(record->address.number), "address",
                                          address_format(&record->address).text, "predecessor",
                                          address_format(&record->predecessor).text, "time",
                                          format_time(record->time_ns).text, "file"));

    api_set_bytes(object, "body", record->body);
    return object;
}

int record_json_name_file(json_t *object, const struct view *view, uint64_t file, struct need *need)
{
    struct buffer path = {0};
    struct error err;
    const int code = view_path(view, file, &path, need, &err);

    if (code == 0)
        json_object_set_new(object, "file", json_name(buffer_text(&path)));
    buffer_free(&path);
    return code == EAGAIN ? EAGAIN : 0;
}
