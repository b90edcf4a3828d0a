/* The limits that the server adds to libevent's, against callers that misbehave. */
#include "tests/unit/transport_rig.h"

#include <event2/bufferevent_ssl.h>
#include <netinet/in.h>
#include <string.h>

#define KNOWN "Authorization: " RIG_TOKEN "\r\n"

enum {
    MINUTE_MS = 60000
};

struct caller {
    struct bufferevent *socket;
    bool closed;
};

struct listener {
    size_t drained_count;
    size_t closed_count;
};

static void on_event(UNUSED struct bufferevent *socket, short what, void *context)
{
    ((struct caller *)context)->closed |= what != BEV_EVENT_CONNECTED;
}

static void attach(struct rig *rig, struct caller *caller, struct bufferevent *socket)
{
    const struct sockaddr_in address = {AF_INET, htons(rig->port), {htonl(INADDR_LOOPBACK)}};

    *caller = (struct caller){socket};
    bufferevent_setcb(socket, NULL, NULL, on_event, caller);
    bufferevent_enable(socket, EV_READ | EV_WRITE);
    assert_int_equal(
        bufferevent_socket_connect(socket, (const struct sockaddr *)&address, sizeof address), 0);
}

static void dial_plain(struct rig *rig, struct caller *caller)
{
    attach(rig, caller, bufferevent_socket_new(loop_base(rig->loop), -1, BEV_OPT_CLOSE_ON_FREE));
}

static void dial_with(struct rig *rig, struct caller *caller, SSL_CTX *tls)
{
    attach(rig, caller,
           bufferevent_openssl_socket_new(loop_base(rig->loop), -1, SSL_new(tls),
                                          BUFFEREVENT_SSL_CONNECTING, BEV_OPT_CLOSE_ON_FREE));
    SSL_CTX_free(tls);
}

static void say(struct caller *caller, const char *text)
{
    bufferevent_write(caller->socket, text, strlen(text));
}

/* With a key that the server does not know. */
static void dial(struct rig *rig, struct caller *caller, const char *text)
{
    struct credentials credentials = credentials_of_node(&(struct secret){{3}});
    SSL_CTX *tls = SSL_CTX_new(TLS_client_method());

    assert_true(tls_configure(tls, &credentials));
    credentials_free(&credentials);
    dial_with(rig, caller, tls);
    say(caller, text);
}

static void say_filler(struct caller *caller, size_t size)
{
    char *filler = allocate(size + 1);

    say(caller, memset(filler, 'x', size));
    free(filler);
}

static bool heard(const struct caller *caller, const char *text)
{
    return evbuffer_search(bufferevent_get_input(caller->socket), text, strlen(text), NULL).pos >=
           0;
}

static void hang_up(struct rig *rig, struct caller *caller)
{
    bufferevent_free(caller->socket);
    rig_turn(rig);
}

static void expect_refusal(struct rig *rig, struct caller *caller, const char *status,
                           const char *code)
{
    RIG_UNTIL(rig, caller->closed);
    assert_true(heard(caller, status));
    assert_true(heard(caller, code));
    assert_false(heard(caller, "HTML"));
    hang_up(rig, caller);
    RIG_UNTIL(rig, rig->server->connections.count == 0);
    assert_int_equal(rig->request_count, 0);
    assert_int_equal(rig->server->input_size + rig->server->output_size, 0);
}

static void plain_text_old_tls_and_callers_without_a_key_reach_no_handler(void **state)
{
    struct rig *rig = *state;
    SSL_CTX *old = SSL_CTX_new(TLS_client_method());
    struct caller callers[3];

    SSL_CTX_set_max_proto_version(old, TLS1_2_VERSION);
    dial_plain(rig, &callers[0]);
    dial_with(rig, &callers[1], old);
    dial_with(rig, &callers[2], SSL_CTX_new(TLS_client_method()));
    for (size_t i = 0; i < COUNT_OF(callers); i++) {
        say(&callers[i], "GET /echo HTTP/1.1\r\n" KNOWN "\r\n");
        RIG_UNTIL(rig, callers[i].closed);
        assert_false(heard(&callers[i], "HTTP"));
        hang_up(rig, &callers[i]);
    }
    assert_int_equal(rig->request_count, 0);
}

static void a_body_declared_too_large_is_refused_before_it_is_sent(void **state)
{
    struct caller caller;

    dial(*state, &caller, "POST /echo HTTP/1.1\r\n" KNOWN "Content-Length: 999999999999\r\n\r\n");
    expect_refusal(*state, &caller, "HTTP/1.1 413", "\"EMSGSIZE\"");
}

static void an_endless_chunk_header_is_refused(void **state)
{
    struct caller caller;

    dial(*state, &caller, "POST /echo HTTP/1.1\r\n" KNOWN "Transfer-Encoding: chunked\r\n\r\n");
    say_filler(&caller, RIG_BODY_SIZE_MAX + 2 * MIB);
    expect_refusal(*state, &caller, "HTTP/1.1 413", "\"EMSGSIZE\"");
}

static void oversized_headers_and_nonsense_get_a_refusal_in_json(void **state)
{
    struct caller caller;

    dial(*state, &caller, "GET /echo HTTP/1.1\r\nLong: ");
    say_filler(&caller, HEADERS_SIZE_MAX);
    expect_refusal(*state, &caller, "HTTP/1.1 400", "\"EBADMSG\"");
    dial(*state, &caller, "nonsense\r\n\r\n");
    expect_refusal(*state, &caller, "HTTP/1.1 400", "\"EBADMSG\"");
}

static void a_strangers_large_body_is_never_buffered(void **state)
{
    struct rig *rig = *state;
    struct caller caller;

    dial(rig, &caller,
         "POST /echo HTTP/1.1\r\nAuthorization: no\r\nContent-Length: 4000000\r\n\r\n");
    say_filler(&caller, 4000000);
    expect_refusal(rig, &caller, "HTTP/1.1 401", "\"EKEYREJECTED\"");
    assert_true(rig->peak_input_size <= SMALL_REQUEST_SIZE);
}

static void a_known_callers_first_request_may_be_large(void **state)
{
    struct rig *rig = *state;
    struct caller caller;

    dial(rig, &caller, "POST /hold HTTP/1.1\r\nContent-Length: 4000000\r\nauthoriz");
    RIG_UNTIL(rig, rig->server->input_size > 0);
    say(&caller, "ation:  " RIG_TOKEN "\r\nExpect: 100-continue\r\n\r\n");
    RIG_UNTIL(rig, heard(&caller, "100 Continue"));
    say_filler(&caller, 4000000);
    RIG_UNTIL(rig, rig->held_count == 1);
    assert_int_equal(connection_body(rig->held[0]).size, 4000000);
    hang_up(rig, &caller);
}

static void a_stranger_who_trickles_is_cut_off(void **state)
{
    struct rig *rig = *state;
    struct caller caller;

    dial(rig, &caller, "GET /echo HTTP/1.1\r\nSlow: ");
    RIG_UNTIL(rig, rig->server->input_size > 0);
    for (size_t i = 0; i < 4 && server_connection_count(rig->server) > 0; i++) {
        const size_t before = rig->server->input_size;
        say(&caller, "x");
        RIG_UNTIL(rig, rig->server->input_size != before);
        rig_skip(rig, 3000);
    }
    assert_int_equal(server_connection_count(rig->server), 0);
    hang_up(rig, &caller);
}

static void a_crowd_of_silent_strangers_is_bounded_and_makes_way(void **state)
{
    struct rig *rig = *state;
    struct caller crowd[RIG_CONNECTIONS_MAX - 10];
    struct caller member;

    for (size_t i = 0; i < COUNT_OF(crowd); i++)
        dial_plain(rig, &crowd[i]);
    dial(rig, &member, "POST /echo HTTP/1.1\r\n" KNOWN "Content-Length: 5\r\n\r\nhello");
    while (!heard(&member, "hello")) {
        assert_true(rig->server->stranger_count <= 128);
        rig_skip(rig, rig->server->stranger_count == 128 ? 600 : 0);
    }
    for (size_t i = 0; i < COUNT_OF(crowd); i++)
        hang_up(rig, &crowd[i]);
    hang_up(rig, &member);
}

static void a_connection_past_the_limit_is_told_to_come_back(void **state)
{
    struct rig *rig = *state;
    struct caller first;
    struct caller second;

    rig->server->options.connections_max = 1;
    dial(rig, &first, "GET /hold HTTP/1.1\r\n" KNOWN "\r\n");
    RIG_UNTIL(rig, rig->held_count == 1);
    dial(rig, &second, "GET /echo HTTP/1.1\r\n" KNOWN "\r\n");
    RIG_UNTIL(rig, second.closed);
    assert_true(heard(&second, "HTTP/1.1 503"));
    assert_int_equal(rig->request_count, 1);
    hang_up(rig, &first);
    hang_up(rig, &second);
}

static void pipelined_requests_are_answered_in_order(void **state)
{
    struct rig *rig = *state;
    struct caller caller;

    dial(rig, &caller,
         "POST /echo HTTP/1.1\r\nContent-Length: 3\r\n\r\noneHEAD /echo HTTP/1.1\r\n\r\n"
         "POST /echo HTTP/1.1\r\nContent-Length: 3\r\n\r\ntwo");
    RIG_UNTIL(rig, heard(&caller, "\r\n\r\ntwo"));
    assert_true(heard(&caller, "\r\n\r\noneHTTP/1.1 200"));
    assert_int_equal(rig->server->input_size, 0);
    hang_up(rig, &caller);
}

static void on_drained(void *context)
{
    ((struct listener *)context)->drained_count++;
}

static void on_closed(void *context)
{
    ((struct listener *)context)->closed_count++;
}

static struct connection *begin_stream(struct rig *rig, struct caller *caller,
                                       struct listener *listener)
{
    const size_t index = rig->held_count;

    *listener = (struct listener){0};
    dial(rig, caller, "GET /hold HTTP/1.1\r\n" KNOWN "\r\n");
    RIG_UNTIL(rig, rig->held_count > index);
    connection_stream_begin(rig->held[index], "text/plain",
                            (struct http_stream){on_drained, on_closed, listener});
    RIG_UNTIL(rig, heard(caller, "200 OK"));
    return rig->held[index];
}

/* Writes until neither the server nor the kernel takes more. */
static void congest(struct rig *rig, struct connection *stream, struct caller *caller)
{
    static const uint8_t block[64 * KIB];

    bufferevent_disable(caller->socket, EV_READ);
    while (connection_stream_write(stream, slice_of(block, sizeof block)))
        rig_turn(rig);
}

static void a_quiet_stream_outlives_every_timeout_and_ends_whole(void **state)
{
    struct rig *rig = *state;
    struct caller caller;
    struct listener listener;
    struct connection *stream = begin_stream(rig, &caller, &listener);

    rig_skip(rig, UINT64_C(600) * MINUTE_MS);
    assert_true(connection_stream_write(stream, slice_text("late")));
    RIG_UNTIL(rig, listener.drained_count == 1);
    connection_stream_end(stream, true);
    RIG_UNTIL(rig, heard(&caller, "late\r\n0\r\n\r\n"));
    assert_int_equal(listener.closed_count, 0);
    rig_skip(rig, UINT64_C(3) * MINUTE_MS);
    assert_int_equal(server_connection_count(rig->server), 0);
    hang_up(rig, &caller);
}

static void a_stream_waits_for_a_slow_reader_and_drops_a_stalled_one(void **state)
{
    struct rig *rig = *state;
    struct caller caller;
    struct listener listener;
    struct connection *stream = begin_stream(rig, &caller, &listener);

    congest(rig, stream, &caller);
    assert_true(rig->server->output_size < MIB);
    listener.drained_count = 0;
    bufferevent_enable(caller.socket, EV_READ);
    RIG_UNTIL(rig, listener.drained_count == 1);
    while (listener.closed_count == 0) {
        congest(rig, stream, &caller);
        rig_skip(rig, UINT64_C(2) * MINUTE_MS);
    }
    assert_false(connection_stream_write(stream, slice_text("unheard")));
    connection_stream_end(stream, true);
    RIG_UNTIL(rig, rig->server->connections.count == 0);
    hang_up(rig, &caller);
}

static void a_stream_hears_once_that_its_client_has_gone(void **state)
{
    struct rig *rig = *state;
    struct caller caller;
    struct listener listener;
    struct connection *stream = begin_stream(rig, &caller, &listener);

    hang_up(rig, &caller);
    RIG_UNTIL(rig, listener.closed_count > 0);
    server_stop(rig->server);
    assert_non_null(evhttp_request_get_uri(connection_request(stream)));
    connection_stream_end(stream, false);
    RIG_UNTIL(rig, rig->server->connections.count == 0);
    assert_int_equal(listener.closed_count, 1);
}

static void a_broken_stream_delivers_what_it_had_and_no_end_mark(void **state)
{
    struct rig *rig = *state;
    struct caller caller;
    struct listener listener;
    struct connection *stream = begin_stream(rig, &caller, &listener);

    connection_stream_write(stream, slice_text("last words"));
    connection_stream_end(stream, false);
    RIG_UNTIL(rig, caller.closed);
    assert_true(heard(&caller, "last words"));
    assert_false(heard(&caller, "\r\n0\r\n"));
    hang_up(rig, &caller);
}

static void replies_that_nobody_reads_stay_within_the_output_budget(void **state)
{
    struct rig *rig = *state;
    const size_t size = 16 * MIB;
    struct caller callers[6];

    for (size_t i = 0; i < COUNT_OF(callers); i++) {
        dial(rig, &callers[i], "GET /hold HTTP/1.1\r\n" KNOWN "\r\n");
        RIG_UNTIL(rig, rig->held_count > i);
        bufferevent_disable(callers[i].socket, EV_READ);
        connection_reply(rig->held[i], HTTP_OK, NULL, &(struct buffer){allocate(size), size, size});
        rig_turn(rig);
        assert_true(rig->server->output_size <= OUTPUT_BUDGET);
    }
    for (size_t i = 0; i < COUNT_OF(callers); i++)
        hang_up(rig, &callers[i]);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(plain_text_old_tls_and_callers_without_a_key_reach_no_handler),
        RIG_TEST(a_body_declared_too_large_is_refused_before_it_is_sent),
        RIG_TEST(an_endless_chunk_header_is_refused),
        RIG_TEST(oversized_headers_and_nonsense_get_a_refusal_in_json),
        RIG_TEST(a_strangers_large_body_is_never_buffered),
        RIG_TEST(a_known_callers_first_request_may_be_large),
        RIG_TEST(a_stranger_who_trickles_is_cut_off),
        RIG_TEST(a_crowd_of_silent_strangers_is_bounded_and_makes_way),
        RIG_TEST(a_connection_past_the_limit_is_told_to_come_back),
        RIG_TEST(pipelined_requests_are_answered_in_order),
        RIG_TEST(a_quiet_stream_outlives_every_timeout_and_ends_whole),
        RIG_TEST(a_stream_waits_for_a_slow_reader_and_drops_a_stalled_one),
        RIG_TEST(a_stream_hears_once_that_its_client_has_gone),
        RIG_TEST(a_broken_stream_delivers_what_it_had_and_no_end_mark),
        RIG_TEST(replies_that_nobody_reads_stay_within_the_output_budget),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
