"""Sets up every peer on a database of its own, runs the passes, and reports."""

import contextlib
import itertools
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Callable, Iterator, Mapping, NamedTuple, Optional, Sequence

from harness import Postgres, Redis, Stack

from .. import Report, Target, at_least, at_most, interleave, percentile, ratios
from ..servers import IDENTITIES, set_identity, with_cachematic, without_cachematic
from . import peers
from .clients import Accuracy, Client, Stream, load, rehearse, settle, settled_pass, timed_pass
from .ours import Cachematic
from .pgpool import pgpool
from .workload import Workload

CLIENTS = 2
PEERS: Mapping[str, type[peers.Peer]] = {
    "no cache": peers.Peer, "TTL": peers.TimeToLive, "table-level": peers.TableLevel, "Pgpool-II": peers.Pgpool,
    "hand-written": peers.HandWritten, "triggers": peers.Triggers}
OURS = {identity: f"Cachematic, {identity} identity" for identity in IDENTITIES}


class Entry(NamedTuple):
    """A workload, with the operations of its settled pass and of each timed round."""

    workload: Workload
    settled: int
    timed: int
    more_peers: Mapping[str, type[peers.Peer]] = {}
    ours: type[peers.Peer] = Cachematic
    throughput_target: Optional[Target] = None


class Score(NamedTuple):
    accuracy: Accuracy
    rates: list[float]
    seconds: list[float]

    @property
    def hit_rate(self) -> float:
        return self.accuracy.hits / self.accuracy.reads


def _clients(entry: Entry, stream: Stream, plain: Postgres, stacks: Mapping[str, Stack],
             resources: contextlib.ExitStack) -> tuple[dict[str, list[Client]], dict[int, int]]:
    """The clients of each peer, and the true answers."""
    def client(peer: peers.Peer) -> Client:
        return resources.enter_context(contextlib.closing(Client(peer)))

    def direct(dsn: str) -> contextlib.closing[Client]:
        return contextlib.closing(Client(peers.Peer(entry.workload, dsn, "")))

    def copy(name: str, template: str = "loaded") -> str:
        plain.sql(f'CREATE DATABASE "{name}" TEMPLATE {template} STRATEGY file_copy')
        resources.callback(plain.sql, f'DROP DATABASE "{name}" WITH (FORCE)')
        return plain.dsn(name)

    with direct(copy("loaded", "template1")) as loader:
        loader.call(load)
    with direct(copy("rehearsal")) as rehearser:
        rehearsal = rehearser.call(rehearse, stream)

    made: dict[str, peers.Peer] = {}
    kinds: dict[str, type[peers.Peer]] = {**PEERS, **entry.more_peers, "oracle": peers.Oracle}
    for name, kind in kinds.items():
        peer = made[name] = kind(entry.workload, copy(name), resources.enter_context(Redis(socket=True)).url)
        if isinstance(peer, peers.Oracle):
            peer.changed = rehearsal.changed
        elif isinstance(peer, peers.Pgpool):
            peer.dsn = resources.enter_context(pgpool(plain, name))
        elif isinstance(peer, peers.Triggers):
            listener = client(peer)
            listener.call(peers.Triggers.install)
            listener.start(peers.Triggers.listen)
    for identity, stack in stacks.items():
        stack.reset()
        stack.postgres.run("psql", "--no-psqlrc", "--set=ON_ERROR_STOP=1", dbname=stack.dbname,
                           input=plain.run("pg_dump", dbname="loaded"))
        stack.sql("VACUUM ANALYZE")
        set_identity(stack, identity)
        stack.sync()
        made[OURS[identity]] = entry.ours(entry.workload, stack.dsn(), stack.redis.url)
    return {name: [client(peer) for _ in range(CLIENTS)] for name, peer in made.items()}, rehearsal.answers


def _timed_round(clients: Sequence[Client], slices: Iterator[Stream]) -> tuple[float, list[float]]:
    stream, start = next(slices), time.perf_counter()
    for n, client in enumerate(clients):
        client.start(timed_pass, stream[n::len(clients)])
    seconds = [each for client in clients for each in client.result()]
    # What a peer has put off counts as its work, and must not spill into the next peer's turn.
    clients[0].call(settle)
    return len(stream) / (time.perf_counter() - start), seconds


def _play(report: Report, entry: Entry, plain: Postgres, stacks: Mapping[str, Stack]) -> dict[str, Score]:
    settled, timed = report.size(entry.settled), report.size(entry.timed)
    stream = list(enumerate(entry.workload.operations(settled + report.rounds * timed)))
    slices = [stream[start:start + timed] for start in range(settled, len(stream), timed)]
    with contextlib.ExitStack() as resources:
        report.progress(f"{entry.workload.name}: setting up")
        clients, answers = _clients(entry, stream, plain, stacks, resources)
        report.progress(f"{entry.workload.name}: hits and stale hits")
        with ThreadPoolExecutor(CLIENTS) as pool:  # Nothing is timed here, so peers may run side by side.
            passes = pool.map(lambda own: own[0].call(settled_pass, stream[:settled], answers), clients.values())
            accuracy = dict(zip(clients, passes))
        report.progress(f"{entry.workload.name}: throughput")
        rounds = interleave({name: partial(_timed_round, own, iter(slices)) for name, own in clients.items()},
                            report.rounds, warm_up=False)
    return {name: Score(accuracy[name], [rate for rate, _ in rounds[name]],
                        list(itertools.chain(*(seconds for _, seconds in rounds[name])))) for name in clients}


def _judge(report: Report, entry: Entry, scores: Mapping[str, Score]) -> None:
    columns = ["", "hits, %", "stale, % of hits", "a second", "p50, µs", "p95, µs", "p99, µs"]
    report.table(entry.workload.name, columns, [
        [name, 100 * score.hit_rate, 100 * score.accuracy.stale / max(score.accuracy.hits, 1),
         percentile(score.rates, 50), *(1e6 * percentile(score.seconds, p) for p in (50, 95, 99))]
        for name, score in scores.items()])
    sound = [name for name, score in scores.items()
             if score.accuracy.stale == 0 and name not in ("oracle", *OURS.values())]
    most_hits = max(sound, key=lambda name: scores[name].hit_rate)
    fastest = max(sound, key=lambda name: percentile(scores[name].rates, 50))
    report.figure(f"{entry.workload.name}: stale hits", sum(scores[name].accuracy.stale for name in OURS.values()),
                  target=at_most(0))
    for identity, name in OURS.items():
        case, ours = f"{entry.workload.name}, {identity} identity", scores[name]
        for peer, bound in (("oracle", 0.98), (most_hits, 1)):
            report.figure(f"{case}: hits over {peer}", ours.accuracy.hits / max(scores[peer].accuracy.hits, 1), "×",
                          at_least(bound))
        report.figure(f"{case}: throughput over {fastest}", ratios(ours.rates, scores[fastest].rates), "×",
                      entry.throughput_target)


def compare(report: Report, entries: Sequence[Entry]) -> None:
    results = {}
    with contextlib.ExitStack() as servers:
        plain = servers.enter_context(without_cachematic({"wal_level": "replica"})).postgres
        stacks = {identity: servers.enter_context(with_cachematic()) for identity in IDENTITIES}
        for entry in entries:
            scores = results[entry.workload.name] = _play(report, entry, plain, stacks)
            _judge(report, entry, scores)

    def panels(figure: Callable[[Score], float]) -> dict[str, dict[str, float]]:
        return {workload: {name: figure(score) for name, score in scores.items()}
                for workload, scores in results.items()}

    report.bars("Hit rate", "% of reads", panels(lambda score: 100 * score.hit_rate),
                ("stale", panels(lambda score: 100 * score.accuracy.stale / score.accuracy.reads)))
    report.bars("Throughput", "operations a second", panels(lambda score: percentile(score.rates, 50)))
