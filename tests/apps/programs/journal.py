"""Tells the harness what happened through a file, so that the store under test is no witness."""

import os


def record(event, *values):
    # One short append is atomic, so every process of a run can share the file.
    with open(os.environ["JOURNAL"], "a") as journal:
        journal.write(" ".join(map(str, [event, *values])) + "\n")
