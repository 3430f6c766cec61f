"""Whose turn it is to be solved."""

import heapq
import itertools
import math
from typing import Generic, TypeVar

Item = TypeVar("Item")

# Of the streams that are due, one waits this many times its own solve's cost before it ranks with a free one.
# Cheap streams so overtake costly ones, and as waiting always ends up counting for more, none starves.
_PATIENCE = 4.0


class Scheduler(Generic[Item]):
    def __init__(self) -> None:
        self._order = itertools.count()
        self._waiting: list[tuple[float, int, float, Item]] = []
        self._due: list[tuple[float, int, Item]] = []

    @property
    def next_due(self) -> float:
        if self._due:
            return -math.inf
        return self._waiting[0][0] if self._waiting else math.inf

    def add(self, item: Item, due: float, cost: float) -> None:
        heapq.heappush(self._waiting, (due, next(self._order), cost, item))

    def pop(self, now: float) -> Item | None:
        while self._waiting and self._waiting[0][0] <= now:
            due, order, cost, item = heapq.heappop(self._waiting)
            heapq.heappush(self._due, (due + _PATIENCE * cost, order, item))
        return heapq.heappop(self._due)[-1] if self._due else None
