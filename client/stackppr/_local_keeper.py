"""A script that runs a server for as long as its own parent lives, then removes its folders.

    python _local_keeper.py PARENT_ID FOLDERS_AS_JSON GRACE_SECONDS COMMAND...

It is a process of its own so that it can clean up after both, however they end. A byte on standard
input stops the server too. It imports only the standard library.
"""

import ctypes
import json
import os
import select
import shutil
import signal
import subprocess
import sys
from contextlib import suppress

_LOOK_EVERY = 0.1  # seconds
_PR_SET_PDEATHSIG = 1


def _die_with_keeper() -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def _keep(parent: int, grace: float, command: list[str]) -> int:
    """Run the server until it is told to stop or the parent ends, and return its exit status."""
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # if it is ignored, the exit status is lost
    signals: list[int] = []
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda got, _: signals.append(got))
    server = subprocess.Popen(
        command, stdin=subprocess.DEVNULL, start_new_session=True, preexec_fn=_die_with_keeper
    )
    # The parent's forks hold our input open, and the kernel's notice of a parent's death comes as
    # soon as the thread that started us ends. Only the parent's id tells the truth in both cases.
    while os.getppid() == parent and server.poll() is None and not signals:
        if select.select([sys.stdin], [], [], _LOOK_EVERY)[0]:
            break
    server.terminate()
    with suppress(subprocess.TimeoutExpired):
        server.wait(grace)
    with suppress(OSError):
        os.killpg(server.pid, signal.SIGKILL)  # with any workers
    return server.wait()


if __name__ == "__main__":
    try:
        status = _keep(int(sys.argv[1]), float(sys.argv[3]), sys.argv[4:])
    finally:
        for folder in json.loads(sys.argv[2]):
            shutil.rmtree(folder, ignore_errors=True)
    sys.exit(status if status >= 0 else 128 - status)
