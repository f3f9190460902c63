"""Outboxes in processes of their own (see driver.cpp), and the Redis servers that they talk to."""

import collections
import contextlib
import subprocess

import pytest

from harness import ROOT, Redis, spawn, wait_for

Status = collections.namedtuple("Status", "state problem issued confirmed generation heartbeat_up memory pumps")
DEFAULTS = {"url": None, "namespace": "N", "staleness": 5000, "ca": "", "cert": "", "key": "", "verify": 1,
            "system": 1, "timeline": 1, "database": 1, "instance": "one"}


class Driver:
    def __init__(self):
        self.process = spawn([ROOT / "build/redis/driver"], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.config = dict(DEFAULTS)

    def ask(self, *words):
        line = "".join((word if isinstance(word, bytes) else str(word).encode()).hex() + "," for word in words)
        self.process.stdin.write(line.encode() + b"\n")
        self.process.stdin.flush()
        answer = self.process.stdout.readline()
        assert answer, "the driver died"
        return [bytes.fromhex(word).decode() for word in answer.decode().split(",")[:-1]]

    def order(self, *words):
        state, problem, *numbers = self.ask(*words)
        return Status(state, problem, *map(int, numbers))

    @property
    def status(self):
        return self.order("status")

    def configure(self, **changes):
        self.config.update(changes)
        return self.order("configure", *self.config.values())

    def wait(self, condition):
        def reached():
            status = self.status
            assert condition(status), status
            return status

        return wait_for(reached, "the outbox", ignore=(AssertionError,))

    def serving(self, after=None):
        """Waits until it serves; with `after`, in a later generation than that status."""
        least = after.generation + 1 if after else 0
        return self.wait(lambda s: s.state == "ready" and s.heartbeat_up and s.generation >= least)

    def troubled(self, state, text):
        return self.wait(lambda s: s.state == state and text in s.problem)

    def send(self, *orders):
        """Issues orders such as ("drop", key) between two pumps, and returns the last ticket."""
        return self.order("send", *(word for order in orders for word in order)).issued

    def deliver(self, *orders):
        ticket = self.send(*orders)
        return self.wait(lambda s: s.confirmed >= ticket)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def close(self):
        if self.process.returncode is None:
            self.process.stdin.close()
            assert self.process.wait(60) == 0, "a sanitizer found a fault"


@pytest.fixture
def cleanup():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture(scope="module")
def driver():
    with contextlib.closing(Driver()) as process:
        yield process


@pytest.fixture
def new_outbox(cleanup):
    """Starts an outbox that is told every `beat` milliseconds that it has caught up."""
    def start(url, beat=50, **config):
        outbox = cleanup.enter_context(contextlib.closing(Driver()))
        outbox.configure(url=url, **config)
        outbox.order("beat", beat)
        return outbox

    return start


@pytest.fixture
def server(cleanup):
    return cleanup.enter_context(Redis())


@pytest.fixture
def client(server):
    return server.client()


@pytest.fixture
def outbox(server, new_outbox):
    started = new_outbox(server.url)
    started.serving()
    return started
