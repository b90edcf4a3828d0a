/* Checking a whole bundle, with no store. */
#include "src/bundle/bundle.h"

#include "src/bundle/log_check.h"
#include "src/kv/kv.h"

struct bundle_check {
    struct bundle_reader reader;
    struct log_check log;
    char kv_name[NAME_SIZE_MAX + 1];
    uint64_t kv_keys;
};

struct bundle_check *bundle_check_new(void)
{
    return allocate(sizeof(struct bundle_check));
}

int bundle_check_feed(struct bundle_check *check, struct slice bytes, struct error *err)
{
    bundle_feed(&check->reader, bytes);
    for (;;) {
        struct slice page;
        int code = bundle_next(&check->reader, &page, err);
        if (code == 0 && page.size > 0 && check->reader.kind == DIRECTORY_LOG)
            code = log_check_page(&check->log, page, err);
        else if (code == 0 && page.size > 0)
            code = kv_export_check(page, check->kv_name, &check->kv_keys, err);
        if (code != 0 || page.size == 0)
            return code;
    }
}

int bundle_check_finish(struct bundle_check *check, json_t **report, struct error *err)
{
    const bool is_log = check->reader.kind == DIRECTORY_LOG;
    const int code = bundle_finish(&check->reader, err);

    if (code != 0)
        return code;
    if (check->reader.pages == 0)
        return error_set(err, EBADMSG, "the bundle holds nothing");
    *report = must_exist(json_pack("{s:s, s:o}", "kind", is_log ? "log" : "kv", "pages",
                                   json_count(check->reader.pages)));
    if (is_log) {
        log_check_report(&check->log, *report);
    } else {
        json_object_set_new(*report, "name", json_name(check->kv_name));
        json_object_set_new(*report, "keys", json_count(check->kv_keys));
    }
    return 0;
}

void bundle_check_free(struct bundle_check *check)
{
    if (check == NULL)
        return;
    bundle_reader_free(&check->reader);
    log_check_free(&check->log);
    free(check);
}
