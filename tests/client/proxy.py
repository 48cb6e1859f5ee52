"""A proxy in front of a real server, which records requests and fails as networks do."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import httpx


class Proxy(ThreadingHTTPServer):
    """Each request takes the first of `faults`, if any is left.

    "lose" passes the request on and drops the answer, "stall" passes it on and never answers, and
    a (status, body) pair is answered in the server's place.
    """

    def __init__(self, target):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.target, self.url = target, f"http://127.0.0.1:{self.server_port}"
        self.faults, self.seen = [], []
        self.http = httpx.Client(trust_env=False, timeout=120)
        self.closing = threading.Event()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.005], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.closing.set()
        self.shutdown()
        self.server_close()
        self.http.close()


class _Handler(BaseHTTPRequestHandler):
    def relay(self):
        proxy = self.server
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        proxy.seen.append(seen := SimpleNamespace(path=self.path, headers=self.headers, body=body))
        fault = proxy.faults.pop(0) if proxy.faults else None
        if isinstance(fault, tuple):
            form = "application/json" if fault[1].startswith("{") else "text/html"
            answer = httpx.Response(fault[0], text=fault[1], headers={"content-type": form})
        else:
            headers = {k: v for k, v in self.headers.items() if k.lower() != "host"}
            url = proxy.target + self.path
            answer = proxy.http.request(self.command, url, content=body, headers=headers)
        seen.answer = answer
        if fault == "stall":
            proxy.closing.wait()
        elif fault != "lose":
            self.send_response(answer.status_code)
            for header in answer.headers.items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(answer.content)

    do_GET = do_POST = do_PUT = do_DELETE = relay

    def log_message(self, *_):
        pass
