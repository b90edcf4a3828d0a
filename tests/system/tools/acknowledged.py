#!/usr/bin/env python3
"""Appends numbered lines and notes which were acknowledged; later checks a copy against the notes.

Usage: acknowledged.py write FILE NOTES ROUND    until SIGTERM or the first error of each writer
       acknowledged.py check FILE NOTES

NOTES is a directory outside the mount. A line is TAG NUMBER FILLER, all derived from the first two.
"""

import hashlib
import os
import random
import signal
import sys
import threading

# The most lines that each writer sends between two fsyncs.
BURSTS = [1, 20, 400]


def line_of(tag, number):
    digest = hashlib.sha256(f"{tag} {number}".encode()).hexdigest()
    return f"{tag} {number} {digest * (number % 3)}\n".encode()


def write_lines(path, notes, tag, burst, stop):
    chance = random.Random(tag)
    sent = acknowledged = 0
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o644)
        while not stop.is_set():
            first, sent = sent + 1, sent + chance.randint(1, burst)
            data = b"".join(line_of(tag, number) for number in range(first, sent + 1))
            if os.write(descriptor, data) != len(data):
                break
            os.fsync(descriptor)
            if acknowledged == 0:
                open(f"{notes}/{tag}.started", "x", encoding="ascii").close()
            acknowledged = sent
            stop.wait(0.002)
    except OSError as error:
        print(f"{tag}: {error}")
    with open(f"{notes}/{tag}.note", "x", encoding="ascii") as note:
        note.write(f"{acknowledged} {sent}")


def write(path, notes, round_name):
    stop = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: stop.set())
    threads = [
        threading.Thread(target=write_lines, args=(path, notes, f"{round_name}-{burst}", burst, stop))
        for burst in BURSTS
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()


def check(path, notes):
    found = {}
    with open(path, "rb") as lines:
        for line in lines:
            tag = line.split(b" ")[0].decode(errors="replace")
            found[tag] = found.get(tag, 0) + 1
            if line != line_of(tag, found[tag]):
                sys.exit(f"expected line {found[tag]} of {tag}, found {line!r}")
    total = 0
    for name in os.listdir(notes):
        if name.endswith(".note"):
            with open(f"{notes}/{name}", encoding="ascii") as note:
                acknowledged, sent = map(int, note.read().split())
            count = found.pop(name.removesuffix(".note"), 0)
            if not acknowledged <= count <= sent:
                sys.exit(f"{name}: {acknowledged} acknowledged, {sent} sent, {count} found")
            total += acknowledged
    if found or total == 0:
        sys.exit(f"{total} lines acknowledged; lines of no writer: {found}")
    print(f"{total} acknowledged lines are there")


if __name__ == "__main__":
    {"write": write, "check": check}[sys.argv[1]](*sys.argv[2:])
