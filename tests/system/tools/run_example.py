#!/usr/bin/env python3
"""Runs the first console block of a Markdown page in one shell, and compares what it prints."""

import difflib
import os
import pathlib
import re
import subprocess
import sys

page = pathlib.Path(sys.argv[1]).read_text(encoding="utf-8")
lines = re.search(r"```console\n(.*?)```", page, re.DOTALL).group(1).splitlines()
script = "\n".join(line[2:] for line in lines if line.startswith("$ "))
expected = [line for line in lines if not line.startswith("$ ")]
printed = subprocess.run(["bash", "-c", script], stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
                         text=True, timeout=120, check=False,
                         env={**os.environ, "LC_ALL": "C"}).stdout.splitlines()
if not expected or printed != expected:
    sys.exit("\n".join(difflib.unified_diff(expected, printed, "the page", "printed", lineterm="")))
