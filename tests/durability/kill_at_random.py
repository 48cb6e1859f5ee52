"""Kill a busy server at random: `python -m tests.durability.kill_at_random [KILLS] [--workers N]`.

The server takes updates of every kind, checkpoints and rebuilds all the while, and a second graph
takes clicks from several clients. With workers, every other kill is of one of them alone. One kill
in ten of the whole server is followed by another during recovery.
"""

import argparse
import os
import random
import signal
import tempfile
import threading
import time
from contextlib import suppress

import httpx

from tests.durability.forked import ForkedServer
from tests.durability.model import DAY, ring
from tests.durability.traffic import Clicks, Writer


def run(data, kills=200, seed=0, workers=1):
    rng = random.Random(seed)
    model = ring(directed=bool(seed % 2), half_life=DAY if seed % 4 < 2 else None)
    model.install(data)
    options = "--checkpoint-updates", 20, "--workers", workers
    with ForkedServer(data, *options) as server, Clicks(server) as clicks:
        writer = Writer(server, model, seed)
        for kill in range(1, kills + 1):
            alone = rng.randrange(workers) if workers > 1 and kill % 2 else None
            timer = threading.Timer(rng.uniform(0, 0.6), _kill, (server, alone))
            replaced = len(server.events("worker ready"))
            timer.start()
            rebuild_at, settings = writer.version + rng.randrange(50), {"seed": kill}
            while timer.is_alive() and writer.send():
                if writer.version == rebuild_at:
                    with suppress(httpx.TransportError):
                        server.http.post("/v1/graphs/g/rebuild", json=settings)
            timer.join()
            if alone is not None:
                server.until(writer.send)  # the others take updates meanwhile
                server.until(lambda n=replaced: len(server.events("worker ready")) > n)
            else:
                if rng.random() < 0.1:
                    server.start(ready=False)
                    time.sleep(rng.uniform(0, 0.3))
                    server.kill()
                server.start()
            writer.check_recovery()
            total = writer.version + clicks.check()
            print(f"kill {kill}: all {total:,} acknowledged updates are there", flush=True)


def _kill(server, worker):
    if worker is None:
        server.kill()
    else:
        os.kill(server.workers()[worker], signal.SIGKILL)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("kills", type=int, nargs="?", default=200)
    parser.add_argument("seed", type=int, nargs="?", default=0)
    parser.add_argument("--workers", type=int, default=1)
    with tempfile.TemporaryDirectory() as folder:
        run(folder, **vars(parser.parse_args()))
