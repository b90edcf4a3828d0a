/* Draws each branch as a row of steps: stretches of records, cut at every hole, checkpoint and
 * fork. */
#include "src/cli/client.h"
#include "src/cli/output.h"
#include "src/cli/verbs.h"

#include <inttypes.h>
#include <string.h>

/* In the order that they take after one record. */
enum step_kind {
    STEP_RECORDS,
    STEP_CHECKPOINT,
    STEP_FORK,
    STEP_HOLE,
};

struct step {
    enum step_kind kind;
    uint64_t after;     /* The record before it. */
    uint64_t last;      /* The last record that it covers; `after` if it covers none. */
    const json_t *item; /* The checkpoint, branch or hole. */
    size_t order;
};

struct steps {
    struct step *all;
    size_t count;
};

static void steps_add(struct steps *steps, enum step_kind kind, uint64_t after, uint64_t last,
                      const json_t *item)
{
    steps->all = grow(steps->all, steps->count, sizeof *steps->all);
    steps->all[steps->count] = (struct step){kind, after, last, item, steps->count};
    steps->count++;
}

static int step_compare(const void *left, const void *right)
{
    const struct step *a = left;
    const struct step *b = right;

    return a->after != b->after ? COMPARE(a->after, b->after) : COMPARE(a->order, b->order);
}

/* Adds each of `items` whose `owner_key` names the branch. */
static void add_marks(struct steps *marks, enum step_kind kind, const json_t *items,
                      const char *owner_key, const char *number_key, const json_t *branch)
{
    for (size_t i = 0; i < json_array_size(items); i++) {
        const json_t *item = json_array_get(items, i);
        const uint64_t number = field_count(item, number_key);
        if (strcmp(field_text(item, owner_key), field_text(branch, "name")) == 0)
            steps_add(marks, kind, number, number, item);
    }
}

/* The caller frees `all`. */
static struct steps steps_of(const json_t *graph, const json_t *branch)
{
    const json_t *holes = json_object_get(branch, "holes");
    uint64_t drawn = MAX(field_count(branch, "first"), 1) - 1;
    struct steps marks = {0};
    struct steps steps = {0};

    add_marks(&marks, STEP_CHECKPOINT, json_object_get(graph, "checkpoints"), "branch", "last",
              branch);
    add_marks(&marks, STEP_FORK, json_object_get(graph, "branches"), "parent", "forked_after",
              branch);
    for (size_t i = 0; i < json_array_size(holes); i++) {
        const json_t *hole = json_array_get(holes, i);
        steps_add(&marks, STEP_HOLE, field_count(hole, "first") - 1, field_count(hole, "last"),
                  hole);
    }
    sort(marks.all, marks.count, sizeof *marks.all, step_compare);
    for (size_t i = 0; i < marks.count; i++) {
        const struct step *mark = &marks.all[i];
        if (mark->after > drawn)
            steps_add(&steps, STEP_RECORDS, drawn, mark->after, NULL);
        steps_add(&steps, mark->kind, mark->after, mark->last, mark->item);
        drawn = MAX(drawn, mark->last);
    }
    if (field_count(branch, "last") > drawn)
        steps_add(&steps, STEP_RECORDS, drawn, field_count(branch, "last"), NULL);
    free(marks.all);
    return steps;
}

static const char *step_words(const struct step *step, struct buffer *out)
{
    const struct label range = record_range(step->after + 1, step->last);

    out->size = 0;
    if (step->kind == STEP_RECORDS)
        buffer_print(out, "%s", range.text);
    else if (step->kind == STEP_HOLE)
        buffer_print(out, "%s: %s", field_flag(step->item, "trimmed") ? "trimmed" : "hole",
                     step->last > step->after ? range.text : "no records");
    else
        buffer_print(out, "%s %s", step->kind == STEP_FORK ? "fork to" : "checkpoint",
                     field_text(step->item, "name"));
    if (field_flag(step->item, "closed"))
        buffer_print(out, " (closed)");
    return buffer_text(out);
}

static void print_branch(const json_t *graph, const json_t *branch)
{
    static const char *const signs[] = {
        [STEP_RECORDS] = "o", [STEP_CHECKPOINT] = "#", [STEP_FORK] = "|\\", [STEP_HOLE] = ":"};
    const struct steps steps = steps_of(graph, branch);
    struct buffer words = {0};

    output_coloured(COLOUR_BOLD, "\n%s", field_text(branch, "name"));
    if (field_text(branch, "parent")[0] != '\0')
        printf(", %s, from %s after record %" PRIu64,
               field_flag(branch, "closed") ? "closed" : "live", field_text(branch, "parent"),
               field_count(branch, "forked_after"));
    puts(steps.count == 0 ? "\n     no records" : "");
    for (size_t i = 0; i < steps.count; i++) {
        const struct step *step = &steps.all[i];
        const bool alarming = step->kind >= STEP_FORK && !field_flag(step->item, "closed");
        output_coloured(alarming ? COLOUR_RED : COLOUR_NONE, "  %-2s %s", signs[step->kind],
                        step_words(step, &words));
        putchar('\n');
    }
    buffer_free(&words);
    free(steps.all);
}

static void print_text(const json_t *graph)
{
    const json_t *branches = json_object_get(graph, "branches");

    printf("log %s, id %s\n", field_text(graph, "name"), field_text(graph, "id"));
    for (size_t i = 0; i < json_array_size(branches); i++)
        print_branch(graph, json_array_get(branches, i));
}

/* Graphviz takes a backslash or an entity in a label for markup. */
static void print_dot_label(const char *text)
{
    fputs("label=\"", stdout);
    for (; *text != '\0'; text++) {
        if (*text == '"' || *text == '\\')
            putchar('\\');
        if (*text == '&')
            fputs("&amp;", stdout);
        else
            putchar(*text);
    }
    putchar('"');
}

/* A branch is a node of its name, and its steps follow as "NAME 1", "NAME 2" and so on. */
static void print_dot_branch(const json_t *graph, const json_t *branch)
{
    static const char *const styles[] = {[STEP_RECORDS] = "shape=box",
                                         [STEP_CHECKPOINT] = "shape=octagon",
                                         [STEP_HOLE] = "shape=box, style=dashed"};
    const char *name = field_text(branch, "name");
    const struct steps steps = steps_of(graph, branch);
    struct label previous = label_of("%s", name);
    struct buffer words = {0};

    printf("  \"%s\" [shape=plaintext, label=\"%.24s%s\"];\n", name, name,
           field_flag(branch, "closed") ? " (closed)" : "");
    for (size_t i = 0; i < steps.count; i++) {
        const struct step *step = &steps.all[i];
        if (step->kind == STEP_FORK) {
            printf("  \"%s\" -> \"%s\";\n", previous.text, field_text(step->item, "name"));
            continue;
        }
        const struct label node = label_of("%s %zu", name, i + 1);
        printf("  \"%s\" [%s, ", node.text, styles[step->kind]);
        print_dot_label(step_words(step, &words));
        printf("];\n  \"%s\" -> \"%s\";\n", previous.text, node.text);
        previous = node;
    }
    buffer_free(&words);
    free(steps.all);
}

static void print_dot(const json_t *graph)
{
    const json_t *branches = json_object_get(graph, "branches");

    fputs("digraph log {\n  graph [rankdir=LR, labelloc=t, ", stdout);
    print_dot_label(field_text(graph, "name"));
    puts("];");
    for (size_t i = 0; i < json_array_size(branches); i++)
        print_dot_branch(graph, json_array_get(branches, i));
    puts("}");
}

static int run(struct command *command, struct error *err)
{
    const struct call call = call_of("GET", "/v1/admin/logs/%s/graph", command->operands[0]);
    const bool dot = command_option(command, "dot") != NULL;

    if (dot && command->json)
        return error_set(err, ERROR_USAGE, "give --dot or --json, not both");
    return client_report(command, &call, dot ? print_dot : print_text, err);
}

static const struct verb_option options[] = {
    {"dot", NULL, "write for Graphviz: pipe it to 'dot -Tsvg'", 0},
    {0},
};

const struct verb verb_graph = {
    .name = "graph",
    .operands = "LOG",
    .summary = "Draw forks, holes and checkpoints",
    .options = options,
    .operands_min = 1,
    .operands_max = 1,
    .run = run,
};
