"""`stackppr.local()`, in real processes that are interrupted, forked and killed."""

import asyncio
import gc
import os
import pickle
import signal
import stat
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import psutil
import pytest

import stackppr
from indexer.compiler.cache import cache_folder, has_all_entries
from tests.servers import ROOT, environment


def socket_of(url):
    return Path(url.removeprefix("unix://"))


def processes_of(url):
    """The keeper and the server."""
    flag = f"--socket={socket_of(url)}"
    return [p for p in psutil.process_iter(["cmdline"]) if flag in (p.info["cmdline"] or ())]


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def notebook(code, folder, **env):
    """A Python in a process group of its own, as a notebook's kernel is."""
    paths = {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "client")])}
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    # A background job, as CI may be, hands down an ignored SIGINT.
    interruptible = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    command = [sys.executable, "-c", interruptible + textwrap.dedent(code)]
    env = environment(paths | env)
    return subprocess.Popen(
        command, cwd=folder, env=env, text=True, start_new_session=True, **pipes
    )


def test_it_is_private_works_in_an_event_loop_and_leaves_nothing(tmp_path, monkeypatch):
    for name in ("numpy", "numba", "app", "storage"):
        (tmp_path / f"{name}.py").write_text("raise ImportError('the user has their own')")
    monkeypatch.chdir(tmp_path)
    for name in ("app", "storage", "queries", "indexer"):  # as an IDE puts a project on the path
        (package := tmp_path / "src" / name).mkdir(parents=True)
        (package / "__init__.py").write_text("raise ImportError('the user has their own')")
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([".", "src"]))
    monkeypatch.setenv("SSL_CERT_FILE", "missing")
    for name in ("STACKPPR_URL", "STACKPPR_REDIS", "STACKPPR_PORT", "ALL_PROXY", "http_proxy"):
        monkeypatch.setenv(name, "nonsense://")
    monkeypatch.setenv("STACKPPR_ADMIN_TOKEN", "of another server")
    monkeypatch.setenv("STACKPPR_TOKEN", "of another server")

    async def cell():
        with stackppr.local(max_results=5) as client:
            graph = client.create("g", [(n, n + 1) for n in range(9)])
            assert graph.top_k(8, tolerance=1e-9, k=2).to_dict() == pytest.approx(
                {8: 1 / 1.85, 9: 0.85 / 1.85}
            )
            with pytest.raises(stackppr.TooLarge):
                graph.pagerank()
            async with stackppr.AsyncClient(client.url, token="") as other:
                assert list(await other.graphs()) == ["g"]
            with stackppr.local(max_results=5) as again:
                assert list(again.graphs()) == ["g"]
            pickle.loads(pickle.dumps(client)).close()
            assert client.ready()
            assert stat.S_IMODE(socket_of(client.url).parent.stat().st_mode) == 0o700
            assert [each.net_connections("inet") for each in processes_of(client.url)] == [[], []]
        return client.url

    url = asyncio.run(cell())
    assert not processes_of(url) and not socket_of(url).parent.exists()


def test_data_last_and_a_cell_can_be_run_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first = stackppr.local("kept")
    first.create("g", [("a", "b")]).update(insert=[("b", "c")])
    graph, url = stackppr.local(tmp_path / "kept").graph("g"), first.url
    first.close()
    gc.collect()
    assert graph.info().edges == 2
    del graph
    gc.collect()
    assert not processes_of(url)

    with stackppr.local("kept") as client:
        assert client.graph("g").info().edges == 2
        keeper = next(p for p in processes_of(client.url) if p.ppid() == os.getpid())
        keeper.kill()
        if sys.platform == "linux":
            until(lambda: not processes_of(client.url))
    assert not socket_of(client.url).parent.exists()


def test_it_outlives_threads_forks_and_interrupts_but_not_its_parent(tmp_path):
    code = """
        import os, sys, time, stackppr
        from concurrent.futures import ThreadPoolExecutor

        with ThreadPoolExecutor() as pool:
            client = pool.submit(stackppr.local).result()
        graph = client.create("g", [(0, 1)])
        if not os.fork():
            client.close()
            sys.exit()
        os.wait()
        try:
            print(client.url, flush=True)
            time.sleep(600)
        except KeyboardInterrupt:
            time.sleep(0.5)
        if not os.fork():  # outlives its parent, with all its files
            sys.stdin.read()
            os._exit(0)
        print(graph.top_k(0).nodes, flush=True)
        time.sleep(600)
    """
    (temporary := tmp_path / ("too long for a socket " * 5)).mkdir()
    with notebook(code, tmp_path, TMPDIR=temporary) as parent:
        try:
            url = parent.stdout.readline().strip()
            assert url, parent.stderr.read()
            os.killpg(parent.pid, signal.SIGINT)
            assert parent.stdout.readline() == "[0, 1]\n"
            assert len(processes_of(url)) == 2 and any(temporary.glob("*/data/graphs/g"))
        finally:
            parent.kill()
        until(lambda: not processes_of(url))
    assert not any(temporary.iterdir()) and not socket_of(url).parent.exists()


def test_compiling_for_a_new_processor_shows_progress_and_can_be_interrupted(tmp_path, server):
    (temporary := tmp_path / "temporary").mkdir()
    (cache := tmp_path / "cache" / cache_folder().name).mkdir(parents=True)
    for entry in cache_folder().iterdir():  # `server` has filled it, for this processor
        (cache / entry.name).symlink_to(entry)
    env = {"STACKPPR_KERNEL_CACHE": "cache", "NUMBA_CPU_NAME": "generic", "TMPDIR": temporary}
    code = "import stackppr; stackppr.local()"
    with notebook(code, tmp_path, **env) as parent:
        try:
            assert any("compiling kernels" in line and " of " in line for line in parent.stderr)
        finally:
            parent.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in parent.stderr.read()
    assert not any(temporary.iterdir())
    assert not all(entry.is_symlink() for entry in cache.iterdir())


def test_a_cache_counts_as_full_only_while_it_has_every_kernel(tmp_path, server, monkeypatch):
    assert has_all_entries()
    (cache := tmp_path / cache_folder().name).mkdir()
    for listing in cache_folder().glob("all-*"):
        (cache / listing.name).symlink_to(listing)
    monkeypatch.setenv("STACKPPR_KERNEL_CACHE", str(tmp_path))
    assert not has_all_entries()


def test_a_server_that_cannot_start_says_why():
    with pytest.raises(stackppr.ServerError, match="--max-batch"):
        stackppr.local(max_batch=-1)


def test_a_missing_server_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "stackppr_server", None)
    with pytest.raises(stackppr.StackpprError, match="pip install") as caught:
        stackppr.local()
    assert isinstance(caught.value, ImportError)
