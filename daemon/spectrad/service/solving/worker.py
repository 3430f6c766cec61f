"""A solver process: runs the jobs that the daemon sends it, and dies with the daemon."""

import os
import pickle
import socket
import subprocess
import sys
import threading
from multiprocessing.connection import Connection

from spectrad.service.solving.solver import Failure, Job, Result, analyse

# Turns are small matrices: BLAS threads would only fight the other workers for the cores.
ONE_BLAS_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
# Left alone, glibc hands each large temporary back to the kernel, and much of a solve is page faults.
_KEEP_HEAP = {"MALLOC_MMAP_THRESHOLD_": str(32 << 20), "MALLOC_TRIM_THRESHOLD_": str(32 << 20)}
_START_SECONDS = 60.0


class WorkerLost(Exception):
    """The process died, or hung and was killed."""


class Worker:
    """The daemon's end. A fresh interpreter, so it inherits no socket, lock or thread."""

    def __init__(self) -> None:
        ours, theirs = socket.socketpair()
        with ours, theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(theirs.fileno())],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env=_KEEP_HEAP | os.environ | ONE_BLAS_THREAD | {"PYTHONPATH": os.pathsep.join(sys.path)},
                process_group=0,  # out of reach of the terminal's Ctrl-C
            )
            self._link = Connection(ours.detach())
        self._started = False

    def run(self, job: Job, timeout: float) -> Result | Failure:
        # Killing the process also frees a send that a frozen process is not reading.
        deadline = threading.Timer(timeout, self.kill)
        try:
            if not self._started:
                if not self._link.poll(_START_SECONDS):
                    raise WorkerLost("a solver process did not start")
                self._started = self._link.recv()
            deadline.start()
            # The default protocol would copy each array once more.
            self._link.send_bytes(pickle.dumps(job, protocol=5))
            return self._link.recv()
        except (EOFError, OSError) as error:
            raise WorkerLost(
                f"a solver process died, or was ended after solve_timeout ({timeout:g} s)"
            ) from error
        finally:
            deadline.cancel()

    def kill(self) -> None:
        self._process.kill()

    def close(self) -> None:
        self.kill()
        self._process.communicate()
        self._link.close()


def _die_with_daemon() -> None:
    # Nothing is ever written to standard input: it ends when the daemon does, however that happens.
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


def _serve(link: Connection) -> None:
    threading.Thread(target=_die_with_daemon, daemon=True).start()
    try:
        link.send(True)
        while True:
            link.send(analyse(link.recv()))
    except (EOFError, OSError):
        return


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])))
