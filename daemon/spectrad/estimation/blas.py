"""Our matrices are small. On them, BLAS threads cost more than they save, and far more on a busy machine."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import LibController, ThreadpoolController

# The limit belongs to the whole process, so the first thread in sets it and the last one out lifts it.
_lock = threading.Lock()
_users: list[None] = []
_lowered: list[tuple[LibController, int]] = []


@cache
def _libraries() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def one_blas_thread() -> Iterator[None]:
    with _lock:
        if not _users:
            _lowered[:] = [(one, count) for one in _libraries() if (count := one.get_num_threads() or 1) > 1]
            for library, _ in _lowered:
                library.set_num_threads(1)
        _users.append(None)
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            if not _users:
                for library, count in _lowered:
                    library.set_num_threads(count)
