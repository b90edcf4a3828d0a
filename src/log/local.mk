libcore_a_SOURCES += \
	src/log/append.h \
	src/log/appender.c \
	src/log/batch.c \
	src/log/batch.h \
	src/log/branch.c \
	src/log/branch.h \
	src/log/cache.c \
	src/log/cache.h \
	src/log/catalogue.c \
	src/log/charter.c \
	src/log/charter.h \
	src/log/checkpoint.c \
	src/log/commit.c \
	src/log/commit.h \
	src/log/content.c \
	src/log/content.h \
	src/log/describe.c \
	src/log/describe.h \
	src/log/directory.c \
	src/log/draft.c \
	src/log/entry.c \
	src/log/entry.h \
	src/log/export.c \
	src/log/fetch.c \
	src/log/fetch.h \
	src/log/file_source.c \
	src/log/files.c \
	src/log/files.h \
	src/log/follow.c \
	src/log/follow.h \
	src/log/graph.c \
	src/log/graph.h \
	src/log/handoff.c \
	src/log/history.c \
	src/log/history.h \
	src/log/ingest.c \
	src/log/ingest.h \
	src/log/internal.h \
	src/log/key_text.c \
	src/log/key_text.h \
	src/log/keys.c \
	src/log/keys.h \
	src/log/layout.c \
	src/log/layout.h \
	src/log/log.h \
	src/log/loss.c \
	src/log/marks.c \
	src/log/marks.h \
	src/log/merge.c \
	src/log/names.c \
	src/log/payload.c \
	src/log/payload.h \
	src/log/placement.c \
	src/log/post.c \
	src/log/progress.c \
	src/log/pull.c \
	src/log/pull.h \
	src/log/push.c \
	src/log/push.h \
	src/log/quorum.c \
	src/log/readiness.c \
	src/log/receive.c \
	src/log/record.c \
	src/log/record.h \
	src/log/record_set.c \
	src/log/records.h \
	src/log/recovery.h \
	src/log/retention.c \
	src/log/revise.c \
	src/log/run.h \
	src/log/salvage.c \
	src/log/service.c \
	src/log/shape.h \
	src/log/stream.c \
	src/log/survey.c \
	src/log/sweep.c \
	src/log/topics.c \
	src/log/verify.c \
	src/log/view.c \
	src/log/view.h \
	src/log/want.c \
	src/log/want.h \
	src/log/writer.c \
	src/log/writer.h \
	src/store/log_batches.c \
	src/store/log_files.c \
	src/store/log_recovery.c \
	src/store/log_recovery.h \
	src/store/log_rows.h \
	src/store/log_runs.c \
	src/store/log_table.c \
	src/store/log_table.h

check_PROGRAMS += tests/unit/batch_test
TESTS += tests/unit/batch_test
tests_unit_batch_test_CFLAGS = $(TEST_CFLAGS)
tests_unit_batch_test_LDADD = $(TEST_LIBS)

check_PROGRAMS += tests/sim/views_test
TESTS += tests/sim/views_test
tests_sim_views_test_CFLAGS = $(TEST_CFLAGS)
tests_sim_views_test_LDADD = $(SIM_LIBS)

check_PROGRAMS += tests/sim/departure_test
TESTS += tests/sim/departure_test
tests_sim_departure_test_CFLAGS = $(TEST_CFLAGS)
tests_sim_departure_test_LDADD = $(SIM_LIBS)

check_PROGRAMS += tests/sim/trims_test
TESTS += tests/sim/trims_test
tests_sim_trims_test_CFLAGS = $(TEST_CFLAGS)
tests_sim_trims_test_LDADD = $(SIM_LIBS)

check_PROGRAMS += tests/sim/absences_test
TESTS += tests/sim/absences_test
tests_sim_absences_test_CFLAGS = $(TEST_CFLAGS)
tests_sim_absences_test_LDADD = $(SIM_LIBS)
