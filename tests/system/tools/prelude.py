"""What the short Python programs in the system tests start with."""

import errno
import os
import sys
import time


def fails(code, function, *arguments):
    try:
        function(*arguments)
    except OSError as error:
        assert error.errno == code, f"got {error}, expected {errno.errorcode[code]}"
    else:
        raise AssertionError(f"succeeded, expected {errno.errorcode[code]}")


def read(path):
    with open(path, "rb") as file:
        return file.read()


def append(path, data):
    with open(path, "ab") as file:
        file.write(data)


def records(log):
    return [read(f"{log}/records/{name}") for name in os.listdir(f"{log}/records")]


def eventually(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline, "still false after 30 s"
        time.sleep(0.01)


def equal(actual, expected):
    assert actual == expected, f"got {actual!r:.500}, expected {expected!r:.500}"
