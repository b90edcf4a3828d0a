#!/usr/bin/env python3
"""Appends 1, 2, 3... to a file until it is ended, and prints each with "ok" or its error's name."""

import errno
import os
import sys
import time

PAUSE_SECONDS = 0.04
LINES_MAX = 100_000

for number in range(1, LINES_MAX):
    try:
        descriptor = os.open(sys.argv[1], os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o644)
        try:
            os.write(descriptor, b"%d\n" % number)
        finally:
            os.close(descriptor)
        outcome = "ok"
    except OSError as error:
        outcome = errno.errorcode[error.errno or errno.EIO]
    print(number, outcome, flush=True)
    time.sleep(PAUSE_SECONDS)
