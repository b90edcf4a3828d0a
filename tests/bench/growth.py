#!/usr/bin/env python3
"""What changes when a log grows from one million records to ten million. It should be nothing."""

import random
import statistics

import harness
import inputs

GOAL = 1.3
READS = 200


def append(log, lines):
    harness.run("sh", "-c", 'cat "$0" >>"$1"', lines.path, log / "lines")


def median_us(work):
    return statistics.median(harness.seconds(work) for _ in range(READS)) * 1e6


class Grown:
    """A node whose log has `times` copies of the input. Appends are timed on a copy of its store."""

    def __init__(self, bench, lines, times):
        self.bench = bench
        self.lines = lines
        self.records = lines.path.read_bytes().splitlines(keepends=True)
        self.count = lines.count * times
        self.chance = random.Random(times)
        self.node = bench.node().start()
        (self.node.mount() / "log").mkdir()
        for _ in range(times):
            append(self.node.mount() / "log", lines)
        self.node.stop()

    def record(self, number):
        return self.records[(number - 1) % self.lines.count]

    def measure(self):
        node = self.bench.node()
        harness.run("cp", "-a", self.node.store, node.store)
        harness.run("sync")
        figures = {"Start-up, ms": harness.seconds(node.start) * 1e3}
        log = node.mount() / "log"

        def check(path, number):
            harness.require(path.read_bytes() == self.record(number), f"{path} is wrong")

        def read_any():
            number = self.chance.randint(1, self.count)
            check(log / "records" / str(number), number)

        figures["cat latest, us"] = median_us(lambda: check(log / "latest", self.count))
        figures["A random record, us"] = median_us(read_any)
        figures["Appending the input again, s"] = harness.seconds(lambda: append(log, self.lines))
        figures["Peak memory, MiB"] = harness.memory_kib(node.pid, "VmHWM") / 1024
        self.bench.discard([node])
        return figures


def run(bench):
    lines = inputs.log_text(bench.root / "text", 50000 if bench.quick else 1000000)
    sizes = [Grown(bench, lines, 1), Grown(bench, lines, 10)]
    runs = [[size.measure() for size in sizes] for _ in range(bench.repeats)]
    rows = []
    for name in runs[0][0]:
        small, large = (harness.Sample(pair[i][name] for pair in runs) for i in range(2))
        rows.append([name, small, large, large.median / small.median])
        bench.target(name + ", large over small", rows[-1][-1], at_most=GOAL)
    bench.table("Growth", ["Figure", *(f"{size.count:,} records" for size in sizes), "Ratio"], rows)


if __name__ == "__main__":
    harness.main(run, __doc__)
