"""`python -m soak`: print the counts for each family, and the smallest cell that fails."""

import argparse
import multiprocessing
import os
import sys
import textwrap
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from soak.families import FAMILIES, run

COLUMNS = (
    "cells",
    "through MM",
    "elastic",
    "kills",
    "unchecked",
    "misses",
    "NaN",
    "failures",
    "wide",
    "wrong slopes",
    "seconds",
)


def show(name, entries):
    print(f"{name:30}", *(f"{entry:>11}" for entry in entries), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=1_000_000, help="how many, at least")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the families' names")
    parser.add_argument("--without", nargs="+", default=[], help="the same, of those to leave out")
    parser.add_argument("--jobs", type=int, default=min(os.cpu_count() or 1, 4))
    options = parser.parse_args()
    names = [name for name in FAMILIES if any(part in name for part in options.only)]
    names = [name for name in names if not any(part in name for part in options.without)]
    if not names:
        parser.error(f"no such family; there are: {'; '.join(FAMILIES)}")

    if left := [name for name in FAMILIES if name not in names and options.only == [""]]:
        print(f"Left out, as asked: {'; '.join(left)}")
    total, examples = Counter(), []
    show("", COLUMNS)
    # A process for each family, since hundreds of live executables exhaust the memory maps.
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(options.jobs, spawn, max_tasks_per_child=1) as pool:
        for job in [pool.submit(run, name, options.cells, options.seed) for name in names]:
            outcome = job.result()
            show(outcome.name, (f"{outcome.counts[column]:,}" for column in COLUMNS))
            total.update(outcome.counts)
            if outcome.example:
                print(textwrap.indent(outcome.example, "    "), flush=True)
                examples.append(outcome.example)
    show("all", (f"{total[column]:,}" for column in COLUMNS))
    if examples:
        print(f"\nThe smallest failing cell: {min(examples, key=len)}")
    return bool(examples)


if __name__ == "__main__":
    sys.exit(main())
