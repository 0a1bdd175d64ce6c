"""The paper's figures and comparisons of algorithms: `sb3-vac reproduce` and `sb3-vac compare`."""

import os


def usable_cores() -> int:
    """How many runs this machine can do at a time."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
