"""Client processes, and the passes that they make over a stream of operations."""

import json
import multiprocessing
import signal
import time
import traceback
import zlib
from collections import defaultdict
from multiprocessing.connection import Connection
from typing import Any, Callable, NamedTuple, Sequence

from .peers import Peer
from .workload import Operation

Stream = Sequence[tuple[int, Operation]]


class Client:
    """A process that opens a peer and calls functions on it. Django can be set up only once in a process."""

    def __init__(self, peer: Peer) -> None:
        self._pipe, theirs = multiprocessing.Pipe()
        self._process = multiprocessing.get_context("fork").Process(target=_serve, args=(peer, theirs), daemon=True)
        self._process.start()
        theirs.close()
        self.call(type(peer).open)

    def start(self, function: Callable[..., object], *arguments: object) -> None:
        self._pipe.send((function, arguments))

    def result(self) -> Any:
        result, error = self._pipe.recv()
        if error:
            raise RuntimeError(f"a client failed:\n{error}")
        return result

    def call(self, function: Callable[..., object], *arguments: object) -> Any:
        self.start(function, *arguments)
        return self.result()

    def close(self) -> None:
        self._process.kill()
        self._process.join()


def _serve(peer: Peer, pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    while True:
        function, arguments = pipe.recv()
        try:
            pipe.send((function(peer, *arguments), None))
        except Exception:
            pipe.send((None, traceback.format_exc()))


def digest(value: Any) -> int:
    return zlib.crc32(json.dumps(value).encode())


def load(peer: Peer) -> None:
    peer.workload.load()
    peer.workload.sql("VACUUM ANALYZE")


def settle(peer: Peer) -> None:
    peer.settle()


class Rehearsal(NamedTuple):
    answers: dict[int, int]  # The digest of each read's true answer.
    changed: dict[int, list[str]]  # The keys, among those read since they last changed, that each write changes.


def rehearse(peer: Peer, stream: Stream) -> Rehearsal:
    """Runs every read against the database. After a write it reads again what its tags cover, to see what changed."""
    workload, rehearsal = peer.workload, Rehearsal({}, {})
    live: dict[str, tuple[Operation, int]] = {}
    tagged: dict[str, set[str]] = defaultdict(set)

    def look(read: Operation) -> int:
        value = workload.perform(read)
        for tag in (read.key, *workload.tags(read, value)):
            tagged[tag].add(read.key)
        return digest(value)

    for number, operation in stream:
        if operation.writes:
            suspects = {key for tag in workload.perform(operation) for key in tagged[tag] if key in live}
            rehearsal.changed[number] = [key for key in suspects if look(live[key][0]) != live[key][1]]
            for key in rehearsal.changed[number]:
                del live[key]
        else:
            answer = rehearsal.answers[number] = look(operation)
            if live.setdefault(operation.key, (operation, answer))[1] != answer:
                raise RuntimeError(f"the tags of {workload.name} missed a change to {operation.key}")
    return rehearsal


class Accuracy(NamedTuple):
    reads: int
    hits: int
    stale: int


def settled_pass(peer: Peer, stream: Stream, answers: dict[int, int]) -> Accuracy:
    reads = hits = stale = 0
    for number, operation in stream:
        if operation.writes:
            peer.write(number, operation)
            peer.settle()
            continue
        before = peer.work_done()
        wrong = digest(peer.read(operation)) != answers[number]
        reads, hits, stale = reads + 1, hits + (peer.work_done() == before), stale + wrong
    return Accuracy(reads, hits, stale)


def timed_pass(peer: Peer, stream: Stream) -> list[float]:
    """The seconds that each operation took."""
    seconds = []
    for number, operation in stream:
        start = time.perf_counter()
        if operation.writes:
            peer.write(number, operation)
        else:
            peer.read(operation)
        seconds.append(time.perf_counter() - start)
    return seconds
