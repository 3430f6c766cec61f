"""Brings the checkpoints of every earlier release up to the present format.

To change what a checkpoint holds, add a function to `MIGRATIONS`. That raises the format number. Never change
or remove a released function: users may still have files of that format.
"""

from collections.abc import Callable
from typing import Any

State = dict[str, Any]

# The function under format n takes a decoded state of that format, and returns one of format n + 1.
MIGRATIONS: dict[int, Callable[[State], State]] = {}


def present_format() -> int:
    return max(MIGRATIONS, default=0) + 1


def migrate(state: State, saved_format: int) -> State:
    for number in range(saved_format, present_format()):
        state = MIGRATIONS[number](state)
    return state
