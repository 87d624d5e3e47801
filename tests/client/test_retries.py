"""The SDK behind a relay that loses answers, as a network or a restarting proxy does."""

import socket
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

import hjprox as hj
from hjprox_client import ApiError, Client, ClientError, UnreachableError

PROBLEM = hj.Problem(shape=2, terms=[hj.LeastSquares(target=[3, 0.5]), hj.L1(prox="hj")])


@pytest.fixture
def relay(server):
    """`relay.meddle(request line, answer)` may give another status and body to pass on."""

    class Handler(BaseHTTPRequestHandler):
        def forward(self):
            sent = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            relay.requests.append(line := f"{self.command} {self.path}")
            relay.before(line)
            answer = http.request(self.command, self.path, content=sent, headers=dict(self.headers))
            status, content = relay.meddle(line, answer) or (answer.status_code, answer.content)
            if status:
                self.send_response(status)
                self.send_header("Content-Length", str(len(answer.content)))
                self.end_headers()
                self.wfile.write(content)

        do_GET = do_HEAD = do_POST = do_PUT = forward

        def log_message(self, *arguments):
            pass

    with server.http() as http, ThreadingHTTPServer(("127.0.0.1", 0), Handler) as relay:
        relay.requests = []
        relay.before = relay.meddle = lambda *_: None
        threading.Thread(target=relay.serve_forever, args=(0.02,), daemon=True).start()
        with Client(f"127.0.0.1:{relay.server_port}", token=server.token) as relay.client:
            relay.client.cluster()
            relay.requests.clear()
            yield relay
        relay.shutdown()


def test_a_submission_whose_answer_is_lost_makes_one_job(relay, client):
    mishaps = [(None, b""), (502, b""), (202, b'{"id')]
    relay.meddle = lambda line, answer: mishaps.pop() if mishaps else None
    name = f"retried {time.time()}"
    job = relay.client.submit(PROBLEM, name=name)
    assert relay.requests == ["POST /v1/jobs"] * 4
    assert [found.id for found in client.jobs(name=name)] == [job.id]


def test_a_broken_stream_is_picked_up_with_no_row_lost_or_doubled(relay, client):
    job = client.submit(PROBLEM, seed=0)
    history = job.result(120).history

    def cut_within_the_second_event(line, answer):
        if "/events" in line and b"event: progress" in answer.content:
            return 200, answer.content[: answer.content.index(b"\n\n") + 30]

    relayed = relay.client.job(job.id)
    relay.meddle = cut_within_the_second_event
    rows = list(relayed.follow(after=len(history) - 4, timeout=120))
    assert [row.iteration for row in rows] == [row.iteration for row in history[-4:]]
    assert sum("/events" in line for line in relay.requests) == 5


def test_an_array_that_is_freed_in_the_meantime_is_sent_again(relay, client):
    target = np.random.default_rng().random(20_000)
    problem = hj.Problem(shape=len(target), terms=[hj.LeastSquares(target=target)])
    earlier = [client.submit(problem)]
    earlier[0].wait(120)
    relay.before = lambda line: line.startswith("POST") and earlier and earlier.pop().delete()
    job = relay.client.submit(problem)
    assert [line.split()[0] for line in relay.requests] == ["HEAD", "POST", "HEAD", "PUT", "POST"]
    np.testing.assert_allclose(job.result(120).x, target, atol=1e-3)


def test_some_other_server_gets_a_clear_error(relay):
    relay.meddle = lambda line, answer: (200, b" " * len(answer.content))
    with pytest.raises(ClientError, match="doesn't answer as an hjprox service does"):
        relay.client.cluster()
    relay.meddle = lambda line, answer: (301, b" " * len(answer.content))
    with pytest.raises(ApiError, match="answered 301"):
        relay.client.cluster()


def test_retries_end():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{closed.getsockname()[1]}"
        with Client(url, token="any", retry_seconds=0.2) as client:
            assert not client.ready()
            with pytest.raises(UnreachableError, match=url):
                client.jobs()
