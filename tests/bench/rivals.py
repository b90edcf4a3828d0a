"""The systems that brokers.py compares replfs with, each started afresh on loopback."""

import contextlib
import json
import os
import shutil
import urllib.request

import harness


def drive(*words):
    """Runs the load driver and returns the numbers that it printed."""
    return [float(line) for line in harness.run(harness.program("tests/bench/send"), *words).split()]


class JetStream(contextlib.AbstractContextManager):
    """A stream with file storage and a replica on each server. Clients use the stream's leader."""

    def __init__(self, bench, count):
        self.bench = bench
        self.home = bench.directory("nats")
        self.ports = [[bench.free_port() for _ in range(3)] for _ in range(count)]
        self.servers = [self.launch(i) for i in range(count)]
        leader = harness.run(harness.program("tests/bench/send"), "nats", self.address(0), "create",
                             count)
        self.leader = int(leader.strip()[1:])
        self.other = (self.leader + 1) % count

    def launch(self, index):
        client, route, monitor = self.ports[index]
        argv = ["nats-server", "-a", "127.0.0.1", "-p", client, "-m", monitor, "-n", f"n{index}",
                "-js", "-sd", self.home / str(index)]
        if len(self.ports) > 1:
            argv += ["--cluster_name", "bench", "--cluster", f"nats://127.0.0.1:{route}", "--routes",
                     ",".join(f"nats://127.0.0.1:{ports[1]}" for ports in self.ports)]
        return self.bench.spawn(argv, port=client)

    def address(self, index=None):
        return f"nats://127.0.0.1:{self.ports[self.leader if index is None else index][0]}"

    def stored_on(self, index):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(f"http://127.0.0.1:{self.ports[index][2]}/jsz", timeout=60) as answer:
                return json.load(answer)["messages"]
        except OSError:
            return 0

    def send(self, target, work, lines, *more):
        """Returns the driver's times, once every server has every record."""
        times = drive(target, self.address(), work, lines.path, *more)
        for index in range(len(self.servers)):
            self.wait_for(index, lines.count)
        return times

    def wait_for(self, index, count):
        harness.wait_until(lambda: self.stored_on(index) == count, "JetStream has every record", 300)

    def stop(self, index, wipe=False):
        harness.end_process(self.servers[index])
        if wipe:
            shutil.rmtree(self.home / str(index))

    def start(self, index):
        self.servers[index] = self.launch(index)

    def __exit__(self, *_):
        for server in self.servers:
            server.kill()
            server.wait()
        shutil.rmtree(self.home)


class Redis(contextlib.AbstractContextManager):
    """Fsyncs before every answer, and neither snapshots nor rewrites its log meanwhile."""

    def __init__(self, bench):
        self.home = bench.directory("redis")
        self.port = bench.free_port()
        self.server = bench.spawn(
            ["redis-server", "--bind", "127.0.0.1", "--port", self.port, "--dir", self.home,
             "--appendonly", "yes", "--appendfsync", "always", "--save", "",
             "--auto-aof-rewrite-percentage", 0], port=self.port)

    def send(self, work, lines, *more):
        times = drive("redis", self.port, work, lines.path, *more)
        harness.require(drive("redis", self.port, "count") == [lines.count], "Redis lacks records")
        return times

    def __exit__(self, *_):
        self.server.kill()
        self.server.wait()
        shutil.rmtree(self.home)


class Nothing(contextlib.AbstractContextManager):
    """The FUSE server that does nothing."""

    def __init__(self, bench):
        self.path = bench.directory("nothing")
        self.server = bench.spawn([harness.program("tests/bench/nothing"), self.path])
        harness.wait_until(lambda: os.path.ismount(self.path), "the do-nothing server is mounted")

    def __exit__(self, *_):
        harness.end_process(self.server)


def versions():
    return [harness.run("nats-server", "--version").strip(),
            harness.run("redis-server", "--version").split(" sha=")[0]]
