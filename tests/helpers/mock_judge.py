"""A server with OpenAI's chat API, on loopback. It fails its first call and is too slow for its second."""

import json
import threading
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

TIME_LIMIT = 2  # seconds that a client should wait


class MockJudge(ThreadingHTTPServer):
    request_queue_size = 64

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/v1"
        self.lock = threading.Lock()
        self.calls = self.waiting = self.most_waiting = 0
        self.verdicts = []


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        judge = self.server
        self.rfile.read(int(self.headers["Content-Length"]))
        with judge.lock:
            judge.calls += 1
            number = judge.calls
        if number == 1:
            return self.reply(500, "")
        if number == 2:
            time.sleep(2 * TIME_LIMIT)
            return self.reply(200, "yes")
        with judge.lock:
            judge.waiting += 1
            judge.most_waiting = max(judge.most_waiting, judge.waiting)
        time.sleep(0.3)
        with judge.lock:
            judge.waiting -= 1
            judge.verdicts.append(verdict := "Yes." if number % 3 == 0 else "no")
        self.reply(200, verdict)

    def reply(self, status, text):
        with suppress(ConnectionError):  # the client has given up
            self.send_response(status)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            self.wfile.write(json.dumps({"choices": [{"message": {"role": "assistant", "content": text}}]}).encode())

    def log_message(self, *args):
        pass


@contextmanager
def serving():
    with MockJudge() as judge:
        threading.Thread(target=judge.serve_forever, daemon=True).start()
        yield judge
        judge.shutdown()
