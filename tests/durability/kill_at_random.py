"""Kill a busy server at random moments: `python -m tests.durability.kill_at_random [KILLS] [SEED]`.

The server takes updates, checkpoints and rebuilds all the while. One kill in ten is followed by
another during recovery.
"""

import random
import sys
import tempfile
import threading
import time
from contextlib import suppress

import httpx

from tests.durability.model import ring
from tests.durability.traffic import Writer
from tests.servers import Server


def run(data, kills=200, seed=0):
    rng, model = random.Random(seed), ring(directed=bool(seed % 2))
    model.install(data)
    with Server(data, "--checkpoint-updates", 5) as server:
        writer = Writer(server, model, seed)
        for kill in range(1, kills + 1):
            timer = threading.Timer(rng.uniform(0, 0.6), server.kill)
            timer.start()
            rebuild_at, settings = writer.version + rng.randrange(150), {"seed": kill}
            while writer.send():
                if writer.version == rebuild_at:
                    with suppress(httpx.TransportError):
                        server.http.post("/v1/graphs/g/rebuild", json=settings)
            timer.join()
            if rng.random() < 0.1:
                server.start(ready=False)
                time.sleep(rng.uniform(0, 0.5))
                server.kill()
            server.start()
            writer.check_recovery()
            print(f"kill {kill}: all {writer.version:,} acknowledged updates are there", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        run(folder, *map(int, sys.argv[1:]))
