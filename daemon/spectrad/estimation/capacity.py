"""Refuses at once a stream whose arrays cannot fit in memory, which would else fail after minutes."""

import os
import sys

from spectrad.errors import InputError
from spectrad.estimation.sums.cascade import BLOCK


def check_capacity(channels: int, points: int, poles: int, group: int, real: bool) -> None:
    """`group` is the most channels in one group. The sizes are lower bounds, so what fits is not refused."""
    limit, states = memory_limit(), 2 * poles
    matrix = 16 * points * channels**2
    # The cascade keeps three tables of BLOCK matrices, and a solve holds three Gram matrices or more.
    bank = (8 if real else 16) * 3 * states**2 * (BLOCK + group**2)
    for size, what, remedy in (
        (matrix, f"the cross-spectra of {channels} channels at {points} points", "channels"),
        (bank, f"the filters for {poles} poles", "bands or poles"),
    ):
        if size > limit:
            raise InputError(
                f"{what} need {size / 1e9:.1f} GB, over this process's memory limit of {limit / 1e9:.1f} GB; "
                f"use fewer {remedy} (see Limits in docs/commands.md)"
            )


def memory_limit() -> float:
    """In bytes: the machine's memory, or the cap on this process's address space if that is lower."""
    if sys.platform == "win32":
        return float("inf")
    import resource

    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return installed if cap == resource.RLIM_INFINITY else min(cap, installed)
