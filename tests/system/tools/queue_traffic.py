"""Producers and a consumer for each node of a queue, and a record of what became of each message.

Usage: queue_traffic.py QUEUE STORE... Each line of standard input is an order, answered with a line
that starts with "ok":

    send N     have N more messages accepted, in the background
    kill NODE  SIGKILL that node at a random point of the sending
    wait       until they are all accepted
    check      wait until all have arrived, and judge the duplicates
    end
"""

import collections
import contextlib
import http.client
import json
import os
import pathlib
import random
import signal
import socket
import sys
import threading
import time

BATCH = 50
PATIENCE_S = 120
# An acknowledgement waits this long for the other owner; one that took longer may not be there yet.
ACK_PATIENCE_S = 1


class Connection(http.client.HTTPConnection):
    def __init__(self, store):
        super().__init__("localhost")
        self.store = store

    def connect(self):
        self.sock = socket.socket(socket.AF_UNIX)
        self.sock.connect(str(self.store / "replfsd.sock"))

    def post(self, route, body=None):
        """The answer, or None after any failure."""
        with contextlib.suppress(OSError, http.client.HTTPException):
            self.request("POST", f"/v1/queues/{sys.argv[1]}/{route}", body)
            response = self.getresponse()
            answer = response.read()
            if response.status == 200:
                return json.loads(answer)
        self.close()
        time.sleep(0.05)
        return None


class Traffic:
    def __init__(self, stores):
        self.stores = stores
        self.changed = threading.Condition()
        self.wanted = self.assigned = self.numbered = 0
        self.accepted = set()
        self.arrivals = collections.Counter()
        self.in_flight = set()  # At a kill: its put or its acknowledgement failed.

    def await_that(self, condition, what):
        with self.changed:
            if not self.changed.wait_for(condition, PATIENCE_S):
                raise AssertionError(f"never {what}")

    def produce(self, store):
        connection = Connection(store)
        while True:
            with self.changed:
                self.changed.wait_for(lambda: self.assigned < self.wanted)
                count = min(BATCH, self.wanted - self.assigned)
                numbers = range(self.numbered, self.numbered + count)
                self.assigned += count
                self.numbered += count
            answer = connection.post("messages?lines=1", "".join(f"{n}\n" for n in numbers))
            with self.changed:
                (self.accepted if answer else self.in_flight).update(numbers)
                self.assigned -= 0 if answer else count
                self.changed.notify_all()

    def consume(self, store):
        connection = Connection(store)
        while True:
            messages = (connection.post("claims?max=200&wait=1m&lease=1h") or {}).get("messages")
            if not messages:
                continue
            numbers = [int(message["body"]) for message in messages]
            began = time.monotonic()
            answer = connection.post("acks", json.dumps({"ids": [m["id"] for m in messages]}))
            with self.changed:
                self.arrivals.update(numbers)
                if not answer or time.monotonic() - began >= ACK_PATIENCE_S:
                    self.in_flight.update(numbers)
                self.changed.notify_all()

    def send(self, count):
        with self.changed:
            self.wanted += int(count)
            self.changed.notify_all()

    def kill(self, node):
        store = next(store for store in self.stores if store.stem == node)
        point = random.randint(len(self.accepted), (len(self.accepted) + self.wanted) // 2)
        self.await_that(lambda: len(self.accepted) >= point, "reached the point of the kill")
        os.kill(int((store / "replfsd.pid").read_text()), signal.SIGKILL)

    def wait(self):
        self.await_that(lambda: len(self.accepted) == self.wanted, "accepted all")

    def drained(self, store):
        with contextlib.closing(Connection(store)) as connection:
            connection.request("GET", "/v1/status")
            return json.load(connection.getresponse())["queues"][0]["bytes"] == 0

    def check(self):
        deadline = time.monotonic() + PATIENCE_S
        while not all(map(self.drained, self.stores)):
            assert time.monotonic() < deadline, "the queue never emptied"
            time.sleep(0.05)
        self.await_that(lambda: len(self.arrivals) >= len(self.accepted) and
                        self.accepted <= self.arrivals.keys(), "saw every accepted message arrive")
        with self.changed:
            twice = {number for number, count in self.arrivals.items() if count > 1}
            assert max(self.arrivals) < self.numbered, "a message was invented"
            assert twice <= self.in_flight, f"{len(twice - self.in_flight)} came twice for no reason"
            return (f"{len(self.accepted)} accepted, {len(twice)} duplicates, "
                    f"{len(self.in_flight & self.arrivals.keys())} in flight at a kill")


def main():
    traffic = Traffic([pathlib.Path(store) for store in sys.argv[2:]])
    for store in traffic.stores:
        for work in traffic.produce, traffic.produce, traffic.consume:
            threading.Thread(target=work, args=(store,), daemon=True).start()
    for order, *arguments in map(str.split, iter(sys.stdin.readline, "")):
        if order == "end":
            break
        print("ok", getattr(traffic, order)(*arguments) or "", flush=True)


main()
