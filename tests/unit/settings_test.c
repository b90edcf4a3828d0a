/* Settings as people type them, and where stores are. */
#include "src/config/endpoint.h"
#include "src/config/file.h"
#include "src/config/settings.h"
#include "src/config/store_path.h"

#include <setjmp.h>
#include <stdarg.h>
#include <string.h>
#include <unistd.h>

#include <cmocka.h>

#define TEXT(literal) slice_of(literal, sizeof(literal) - 1)

static void one_file_reads_the_same_however_it_was_saved(void **state UNUSED)
{
    const struct slice texts[] = {
        TEXT("name=a\nfanout=2\n"),
        TEXT("\xEF\xBB\xBFname = a\r\nfanout = 2\r\n"),
        TEXT("name = a\rfanout = 2"),
        TEXT("name =\u00A0a\u00A0\nfanout\u00A0= 2"),
        TEXT("  NAME\t=\ta  \n\n\t  FanOut :  2 \n"),
        TEXT("# ours\n[replfs]\nname = \"a\" # quoted\n; theirs\nfanout = 2 ; two\n"),
        TEXT("name = b\nfanout = 2   # two\nname = 'a'\n"),
        TEXT("\xFF\xFEn\0a\0m\0e\0=\0a\0\r\0\n\0f\0a\0n\0o\0u\0t\0=\0"
             "2\0"),
    };

    for (size_t i = 0; i < COUNT_OF(texts); i++) {
        struct settings settings;
        struct error err;
        settings_init(&settings);
        assert_int_equal(settings_parse(&settings, texts[i], "f", &err), 0);
        assert_string_equal(settings.node.name, "a");
        assert_int_equal(settings.node.fanout, 2);
    }
}

static void values_take_units_and_any_case_and_empty_is_the_default(void **state UNUSED)
{
    struct settings settings;
    struct error err;

    settings_init(&settings);
    assert_int_equal(settings_parse(&settings,
                                    TEXT("Dead_After = 30D\nack-timeout = 250 ms\nkeep-all = YES\n"
                                         "reconcile = Set\nheartbeat = 1s\nheartbeat =\n"
                                         "listen = :1\nlisten = None\napi-listen = 7443\n"),
                                    "f", &err),
                     0);
    assert_int_equal(settings.node.dead_after_ms, UINT64_C(30) * 86400000);
    assert_int_equal(settings.node.ack_timeout_ms, 250);
    assert_true(settings.node.keep_all);
    assert_int_equal(settings.node.reconcile, RECONCILE_SET);
    assert_int_equal(settings.node.heartbeat_ms, 500);
    assert_string_equal(settings.listen, "");
    assert_string_equal(settings.api_listen, ":7443");
}

static void a_mistake_gets_the_file_the_line_and_the_cause(void **state UNUSED)
{
    const char *const cases[][2] = {
        {"name = a\r\n\r\nlisen = :7400\r\n",
         "f:3: unknown setting 'lisen'; the settings are name,"},
        {"\nheartbeat = 500\n", "f:2: heartbeat: '500'"},
        {"heartbeat = 0\n", "f:1: heartbeat: '0' is too short"},
        {"keep-all\n", "f:1: 'keep-all' is not a setting; write NAME = VALUE"},
        {"reconcile = tree", "f:1: reconcile: 'tree' is not one of graph, set"},
        {"listen = example.org", "f:1: listen: 'example.org' is not HOST:PORT"},
        {"name = a b", "f:1: name: 'a b' cannot name a node"},
        {"name = caf\xE9", "f:1: name: 'caf%E9' cannot name a node"},
        {"\xFF\xFE\x01", "f is not text"},
    };

    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct settings settings;
        struct error err;
        settings_init(&settings);
        assert_int_equal(settings_parse(&settings, slice_text(cases[i][0]), "f", &err), EINVAL);
        err.text[strlen(cases[i][1])] = '\0';
        assert_string_equal(err.text, cases[i][1]);
    }
}

static void only_plain_hosts_and_ports_are_endpoints(void **state UNUSED)
{
    const char *const good[] = {"a.example:1", "192.0.2.7:65535", "[2001:db8::7]:7400", ":7400"};
    const char *const bad[] = {"",      "a:",    "a:0",   "a:65536", "::1:80",     "[a]:80",
                               "a/b:1", "a@b:1", "a b:1", "a:1/x",   "http://a:1", "[::1:80"};
    struct endpoint endpoint;
    char text[ADDRESS_SIZE_MAX + 1];

    for (size_t i = 0; i < COUNT_OF(good); i++) {
        assert_int_equal(endpoint_parse(good[i], &endpoint, NULL), 0);
        endpoint_format(&endpoint, text);
        assert_string_equal(text, good[i]);
    }
    for (size_t i = 0; i < COUNT_OF(bad); i++)
        assert_int_equal(endpoint_parse(bad[i], &endpoint, NULL), EINVAL);
}

static int finish(const char *text, struct settings *settings)
{
    struct error err;

    settings_init(settings);
    assert_int_equal(settings_parse(settings, slice_text(text), "f", &err), 0);
    return settings_finish(settings, &err);
}

static void peers_are_given_an_address_that_can_be_called(void **state UNUSED)
{
    struct settings settings;
    struct endpoint endpoint;

    assert_int_equal(finish("listen = :1\nadvertise = a.example:2", &settings), 0);
    assert_string_equal(settings.node.address, "a.example:2");
    assert_int_equal(finish("advertise = a.example:2", &settings), 0);
    assert_string_equal(settings.node.address, "");
    assert_int_equal(finish("listen = 0.0.0.0:7400", &settings), 0);
    assert_int_equal(endpoint_parse(settings.node.address, &endpoint, NULL), 0);
    assert_false(endpoint_is_wildcard(&endpoint));
    assert_int_equal(endpoint.port, 7400);
}

static void settings_that_do_not_fit_together_are_refused(void **state UNUSED)
{
    struct settings settings;

    assert_int_equal(finish("listen = :1\nadvertise = [::]:2", &settings), EINVAL);
    assert_int_equal(finish("heartbeat = 5s", &settings), EINVAL);
    assert_int_equal(finish("dead-after = 1s", &settings), EINVAL);
    assert_int_equal(finish("api-cert = /a", &settings), EINVAL);
}

static void saving_changes_only_its_own_lines(void **state UNUSED)
{
    char store[] = "/tmp/replfs-settings.XXXXXX";
    const struct path path = store_file(mkdtemp(store), STORE_SETTINGS);
    const struct setting_change changes[] = {{setting_find("listen"), " 7400 "},
                                             {setting_find("fanout"), ""},
                                             {setting_find("api-key"), "/a #1"}};
    const struct setting_change two_lines = {setting_find("api-key"), "/a\nkeep-all = yes"};
    struct buffer text = {0};
    struct error err;

    assert_int_equal(file_write_atomic(path.text,
                                       TEXT("# ours\nLISTEN=a:1\nfanout=2\n name=a\nlisten=b:1"),
                                       0600, &err),
                     0);
    assert_int_equal(settings_save(store, changes, COUNT_OF(changes), &err), 0);
    assert_int_equal(settings_save(store, &two_lines, 1, &err), EINVAL);
    assert_int_equal(file_read(path.text, KIB, &text, &err), 0);
    assert_string_equal(buffer_text(&text),
                        "# ours\nlisten = :7400\n name=a\napi-key = \"/a #1\"\n");
    buffer_free(&text);
    assert_int_equal(unlink(path.text) | rmdir(store), 0);
}

static void the_store_comes_from_the_flag_then_the_environment(void **state UNUSED)
{
    struct path store;
    struct error err;

    setenv("REPLFS_STORE", "/proc/self/root/nowhere//x/./y/../", 1);
    assert_int_equal(store_locate(NULL, &store, &err), 0);
    assert_string_equal(store.text, "/nowhere/x");
    assert_int_equal(chdir("/"), 0);
    assert_int_equal(store_locate("nowhere", &store, &err), 0);
    assert_string_equal(store.text, "/nowhere");
    assert_int_equal(store_locate("", &store, &err), EINVAL);
    unsetenv("REPLFS_STORE");
    setenv("XDG_DATA_HOME", "/nowhere", 1);
    assert_int_equal(store_locate(NULL, &store, &err), 0);
    assert_true(slice_ends_with(slice_text(store.text),
                                slice_text(geteuid() == 0 ? "/lib/replfs" : "/nowhere/replfs")));
}

static void a_mount_may_not_hide_its_store(void **state UNUSED)
{
    assert_int_equal(store_check_mount_point("/a/b", "/a/b", NULL), ELOOP);
    assert_int_equal(store_check_mount_point("/a/b", "/a", NULL), ELOOP);
    assert_int_equal(store_check_mount_point("/a/b", "/", NULL), ELOOP);
    assert_int_equal(store_check_mount_point("/a/b", "/a/b/data", NULL), ELOOP);
    assert_int_equal(store_check_mount_point("/a/bc", "/a/b", NULL), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(one_file_reads_the_same_however_it_was_saved),
        cmocka_unit_test(values_take_units_and_any_case_and_empty_is_the_default),
        cmocka_unit_test(a_mistake_gets_the_file_the_line_and_the_cause),
        cmocka_unit_test(only_plain_hosts_and_ports_are_endpoints),
        cmocka_unit_test(peers_are_given_an_address_that_can_be_called),
        cmocka_unit_test(settings_that_do_not_fit_together_are_refused),
        cmocka_unit_test(saving_changes_only_its_own_lines),
        cmocka_unit_test(the_store_comes_from_the_flag_then_the_environment),
        cmocka_unit_test(a_mount_may_not_hide_its_store),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
