/* check: concurrent */
/* The real environment: calls to peers and jobs on the workers. */
#include "tests/unit/transport_rig.h"

#include "src/cluster/net.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

enum {
    HOUR_MS = 3600000
};

struct sent {
    struct outgoing outgoing;
    struct rig *rig;
    struct sent *next; /* Sent when this one is done. */
    bool done;
    bool answered;
    bool echoed;
    struct error err;
};

static void on_done(struct outgoing *outgoing, bool answered, const struct error *err,
                    struct slice answer)
{
    struct sent *sent = CONTAINER_OF(outgoing, struct sent, outgoing);

    assert_false(sent->done);
    sent->done = true;
    sent->answered = answered;
    sent->echoed = err == NULL && slice_equal(answer, outgoing->body);
    if (err != NULL)
        sent->err = *err;
    if (sent->next != NULL)
        sent->rig->env->send(sent->rig->env, &sent->next->outgoing);
}

static struct sent prepare(struct rig *rig, const char *route, struct slice body)
{
    return (struct sent){{rig->server_key, rig->address, route, body, HOUR_MS, on_done},
                         .rig = rig};
}

static void launch(struct sent *sent)
{
    sent->rig->env->send(sent->rig->env, &sent->outgoing);
    assert_false(sent->done);
}

static void call(struct sent *sent)
{
    launch(sent);
    RIG_UNTIL(sent->rig, sent->done);
}

static void calls_prove_the_key_and_share_one_connection(void **state)
{
    struct rig *rig = *state;

    for (size_t i = 0; i < 5; i++) {
        struct sent sent = prepare(rig, "echo", slice_of("a\0b\r\n", i));
        call(&sent);
        assert_true(sent.echoed);
        assert_true(public_key_equal(&rig->last_caller, &rig->client_key));
        assert_int_equal(server_connection_count(rig->server), 1);
    }
}

static void nothing_is_sent_to_another_key_even_on_a_kept_connection(void **state)
{
    struct rig *rig = *state;
    struct sent right = prepare(rig, "echo", slice_text("secret"));
    struct sent wrong = right;

    wrong.outgoing.to = rig->client_key;
    call(&right);
    call(&wrong);
    assert_false(wrong.answered);
    assert_int_equal(wrong.err.code, EHOSTUNREACH);
    assert_non_null(strstr(wrong.err.text, "another node answers"));
    assert_int_equal(rig->request_count, 1);
}

static void a_push_waits_neither_for_100_continue_nor_for_nagle(void **state)
{
    struct rig *rig = *state;
    uint8_t *body = allocate(2 * MIB);
    struct sent sent = prepare(rig, "hold", slice_of(body, 2 * MIB));
    size_t end_count = 0;

    launch(&sent);
    RIG_UNTIL(rig, rig->held_count == 1);
    assert_null(evhttp_find_header(
        evhttp_request_get_input_headers(connection_request(rig->held[0])), "Expect"));
    for (int fd = 0; fd < 64; fd++) {
        struct sockaddr_in other = {0};
        struct sockaddr_in own = {0};
        int no_delay = 0;
        if (getpeername(fd, (struct sockaddr *)&other, &(socklen_t){sizeof other}) != 0 ||
            getsockname(fd, (struct sockaddr *)&own, &(socklen_t){sizeof own}) != 0 ||
            (other.sin_port != htons(rig->port) && own.sin_port != htons(rig->port)))
            continue;
        getsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &no_delay, &(socklen_t){sizeof no_delay});
        assert_int_equal(no_delay, 1);
        end_count++;
    }
    assert_int_equal(end_count, 2);
    rig->env->drain(rig->env);
    free(body);
}

static void a_refusal_keeps_its_code_and_text(void **state)
{
    struct rig *rig = *state;
    const int codes[] = {EKEYREVOKED, ESHUTDOWN, ENOSPC, EUCLEAN, EAGAIN, ETIMEDOUT};
    struct error refusal;

    for (size_t i = 0; i < COUNT_OF(codes); i++) {
        struct sent sent = prepare(rig, "hold", slice_text(""));
        launch(&sent);
        RIG_UNTIL(rig, rig->held_count == i + 1);
        error_set(&refusal, codes[i], "100%% \"full\"\n");
        connection_reply_error(rig->held[i], &refusal);
        RIG_UNTIL(rig, sent.done);
        assert_true(sent.answered);
        assert_int_equal(sent.err.code, codes[i]);
        assert_string_equal(sent.err.text, "100% \"full\"%0A");
    }
}

static void held_calls_delay_no_other_and_time_out(void **state)
{
    struct rig *rig = *state;
    struct sent held[40];
    struct sent quick = prepare(rig, "echo", slice_text("quick"));

    for (size_t i = 0; i < COUNT_OF(held); i++) {
        held[i] = prepare(rig, "hold", slice_text(""));
        launch(&held[i]);
    }
    call(&quick);
    assert_true(quick.echoed);
    RIG_UNTIL(rig, rig->held_count == COUNT_OF(held));
    rig_skip(rig, HOUR_MS);
    for (size_t i = 0; i < COUNT_OF(held); i++)
        assert_int_equal(held[i].err.code, ETIMEDOUT);
    rig_skip(rig, HOUR_MS);
    for (size_t i = 0; i < COUNT_OF(held); i++) {
        RIG_UNTIL(rig, !connection_alive(rig->held[i]));
        connection_reply(rig->held[i], HTTP_OK, NULL, &(struct buffer){0});
    }
    RIG_UNTIL(rig, rig->server->connections.count <= 1);
}

static void a_handshake_that_outlasts_its_call_is_not_wasted(void **state)
{
    struct rig *rig = *state;
    struct buffer body = {0};

    buffer_put_slice(&body, slice_text("freed by its caller"));
    struct sent slow = prepare(rig, "hold", buffer_slice(&body));
    slow.outgoing.timeout_ms = 5000;
    launch(&slow);
    RIG_UNTIL(rig, server_connection_count(rig->server) > 0);
    rig_turn(rig);
    rig_skip(rig, 5000);
    assert_int_equal(slow.err.code, ETIMEDOUT);
    assert_int_equal(rig->request_count, 0);
    buffer_free(&body);

    RIG_UNTIL(rig, rig->held_count == 1);
    assert_true(connection_alive(rig->held[0]));
    connection_reply(rig->held[0], HTTP_OK, NULL, &(struct buffer){0});
}

static void a_burst_of_calls_opens_few_connections_at_a_time(void **state)
{
    struct rig *rig = *state;
    struct sent burst[200];

    for (size_t i = 0; i < COUNT_OF(burst); i++) {
        burst[i] = prepare(rig, "echo", slice_text("one of many"));
        launch(&burst[i]);
    }
    RIG_UNTIL(rig, server_connection_count(rig->server) > 0);
    assert_true(server_connection_count(rig->server) < 8);
    for (size_t i = 0; i < COUNT_OF(burst); i++) {
        RIG_UNTIL(rig, burst[i].done);
        assert_true(burst[i].echoed);
    }
    assert_true(server_connection_count(rig->server) < COUNT_OF(burst) / 2);
}

static void an_address_that_is_closed_or_malformed_is_unreachable(void **state)
{
    struct rig *rig = *state;
    uint16_t port = 0;
    const int reservation = rig_reserve_port(&port);
    char addresses[3][64] = {""};

    snprintf(addresses[1], sizeof addresses[1], "127.0.0.1:%hu", port);
    snprintf(addresses[2], sizeof addresses[2], "%s/echo?", rig->address);
    for (size_t i = 0; i < COUNT_OF(addresses); i++) {
        struct sent sent = prepare(rig, "echo", slice_text(""));
        sent.outgoing.address = addresses[i];
        call(&sent);
        assert_false(sent.answered);
        assert_int_equal(sent.err.code, EHOSTUNREACH);
    }
    assert_int_equal(rig->request_count, 0);
    close(reservation);
}

static void a_proxy_in_the_environment_is_passed_by(void **state)
{
    struct rig *rig = *state;
    struct sent sent = prepare(rig, "echo", slice_text("direct"));
    uint16_t port = 0;
    const int reservation = rig_reserve_port(&port);
    char proxy[64];

    snprintf(proxy, sizeof proxy, "http://127.0.0.1:%hu", port);
    setenv("https_proxy", proxy, 1);
    unsetenv("no_proxy");
    unsetenv("NO_PROXY");
    call(&sent);
    assert_true(sent.echoed);
    close(reservation);
}

static void an_oversized_answer_fails_the_call(void **state)
{
    struct rig *rig = *state;
    struct sent sent = prepare(rig, "hold", slice_text(""));
    struct buffer answer = {allocate(MESSAGE_SIZE_MAX + 1), MESSAGE_SIZE_MAX + 1};

    launch(&sent);
    RIG_UNTIL(rig, rig->held_count == 1);
    connection_reply(rig->held[0], HTTP_OK, NULL, &answer);
    RIG_UNTIL(rig, sent.done);
    assert_non_null(strstr(sent.err.text, "too large"));
}

static void many_large_calls_all_arrive_within_the_input_budget(void **state)
{
    struct rig *rig = *state;
    const size_t size = 5 * MIB;
    uint8_t *body = allocate(size);
    struct sent sent[8];

    loop_random(body, KIB);
    for (size_t i = 0; i < COUNT_OF(sent); i++) {
        sent[i] = prepare(rig, "echo", slice_of(body, size));
        launch(&sent[i]);
    }
    for (size_t i = 0; i < COUNT_OF(sent); i++) {
        RIG_UNTIL(rig, sent[i].done);
        assert_true(sent[i].echoed);
    }
    assert_in_range(rig->peak_input_size, INPUT_BUDGET / 2, INPUT_BUDGET + size + MIB);
    assert_int_equal(rig->server->input_size, 0);
    free(body);
}

struct step {
    struct job job;
    struct sent *sent;
    size_t *finished_count;
    size_t position;
    pthread_t thread;
};

static void run_step(struct job *job)
{
    CONTAINER_OF(job, struct step, job)->thread = pthread_self();
}

static void finish_step(struct job *job)
{
    const struct step *step = CONTAINER_OF(job, struct step, job);

    assert_false(pthread_equal(step->thread, pthread_self()));
    assert_int_equal((*step->finished_count)++, step->position);
    if (step->sent != NULL)
        launch(step->sent);
}

static void jobs_run_on_another_thread_and_finish_in_order(void **state)
{
    struct rig *rig = *state;
    struct step steps[WORKER_COUNT][500];
    size_t counts[WORKER_COUNT] = {0};

    for (size_t i = 0; i < COUNT_OF(steps[0]); i++) {
        for (enum worker worker = 0; worker < WORKER_COUNT; worker++) {
            steps[worker][i] = (struct step){{run_step, finish_step}, NULL, &counts[worker], i};
            rig->env->work(rig->env, worker, &steps[worker][i].job);
        }
        if (i % 7 == 0)
            rig_turn(rig);
    }
    RIG_UNTIL(rig, counts[WORKER_DISK] + counts[WORKER_CPU] == 2 * COUNT_OF(steps[0]));
}

static void draining_ends_even_what_callbacks_start(void **state)
{
    struct rig *rig = *state;
    struct sent second = prepare(rig, "hold", slice_text(""));
    struct sent first = second;
    size_t count = 0;
    struct step step = {{run_step, finish_step}, &first, &count, 0};

    first.next = &second;
    rig->env->work(rig->env, WORKER_DISK, &step.job);
    rig->env->drain(rig->env);
    assert_int_equal(first.err.code, ECANCELED);
    assert_int_equal(second.err.code, ECANCELED);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(calls_prove_the_key_and_share_one_connection),
        RIG_TEST(nothing_is_sent_to_another_key_even_on_a_kept_connection),
        RIG_TEST(a_push_waits_neither_for_100_continue_nor_for_nagle),
        RIG_TEST(a_refusal_keeps_its_code_and_text),
        RIG_TEST(held_calls_delay_no_other_and_time_out),
        RIG_TEST(a_handshake_that_outlasts_its_call_is_not_wasted),
        RIG_TEST(a_burst_of_calls_opens_few_connections_at_a_time),
        RIG_TEST(an_address_that_is_closed_or_malformed_is_unreachable),
        RIG_TEST(a_proxy_in_the_environment_is_passed_by),
        RIG_TEST(an_oversized_answer_fails_the_call),
        RIG_TEST(many_large_calls_all_arrive_within_the_input_budget),
        RIG_TEST(jobs_run_on_another_thread_and_finish_in_order),
        RIG_TEST(draining_ends_even_what_callbacks_start),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
