"""Run the timed benchmarks, or the named ones, and print one table."""

import argparse
import dataclasses
import importlib
import sys

import numpy as np
from harness import Result, in_new_process, show

TOPICS = (
    "first_answer",
    "fitting",
    "deletion",
    "sets",
    "scale",
    "batches",
    "variance",
    "censoring",
    "families",
    "correlated",
    "nonlinear",
    "mixtures",
    "remedies",
    "effects",
    "report",
    "input",
)


def results_of(topic: str, quick: bool) -> list[dict]:
    """For a process of its own, so that no topic's first call profits from another's."""
    results = importlib.import_module(topic).run(quick)
    return [dataclasses.asdict(result) | {"agrees": bool(result.agrees)} for result in results]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topics", nargs="*", help=f"any of {', '.join(TOPICS)}")
    parser.add_argument("--quick", action="store_true", help="smaller data; targets do not apply")
    arguments = parser.parse_args()
    if unknown := set(arguments.topics) - set(TOPICS):
        parser.error(f"unknown topics: {', '.join(unknown)}")
    results = [
        Result(**fields | ({"target": np.nan} if arguments.quick else {}))
        for topic in arguments.topics or TOPICS
        for fields in in_new_process("run", "results_of", topic, arguments.quick)
    ]
    show(results)
    sys.exit(not all(result.agrees for result in results))
