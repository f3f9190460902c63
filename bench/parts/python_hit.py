"""A hit in Python.

One thread reads a stored row of about 300 bytes, over loopback, in each of these ways. The bare side is redis-py's
`get` and `json.loads`, or the same signature check and `pickle.loads`. The client's side is a call of a decorated
function with default options, so it also makes the key, reads the heartbeat and counts the hit.
"""

import asyncio
import hmac
import json
import pickle
from typing import Any, Callable

import redis.asyncio
from cachematic import Cachematic
from harness import Stack, wait_for

from .. import Report, at_most, interleave, measure, percentile, ratios

SECRET = b"bench"
NAME = b"cachematic:app:pickle:1"
ROW = "SELECT to_jsonb(posts) FROM posts WHERE id = %s"


def run(report: Report) -> None:
    calls = report.size(1000)
    with Stack() as stack, asyncio.Runner() as runner, \
            Cachematic(stack.redis.url, stack.dsn(), secret=SECRET, timeout=10) as cache, \
            Cachematic(stack.redis.url, stack.dsn(), local_bytes=2**20, timeout=10) as tiered:
        stack.sql("CREATE TABLE posts AS SELECT 1 AS id, 'A title' AS title, repeat('word ', 50) AS body, 7 AS likes")
        stack.sync()
        client, async_client = stack.redis.client(), redis.asyncio.from_url(stack.redis.url, socket_timeout=10)

        def post(number: int) -> Any:
            with cache.connection() as connection:
                return connection.execute(ROW, [number]).fetchone()[0]

        async def async_post(number: int) -> Any:
            async with cache.aio.connection() as connection:
                return (await (await connection.execute(ROW, [number])).fetchone())[0]

        as_json, as_pickle = cache.cached(name="json")(post), cache.cached(name="pickle", codec="pickle")(post)
        awaited, local = cache.cached(name="json")(async_post), tiered.cached(name="json")(post)
        wait_for(lambda: as_json(1) and as_pickle(1) and client.exists("cachematic:app:json:1", NAME) == 2)

        def bare_json(number: int) -> Any:
            return json.loads((client.get("cachematic:app:json:1") or b"")[4:])

        async def bare_async(number: int) -> Any:
            return json.loads((await async_client.get("cachematic:app:json:1") or b"")[4:])

        def bare_pickle(number: int) -> Any:
            stored = client.get(NAME) or b""
            signature = hmac.digest(SECRET, len(NAME).to_bytes(4, "big") + NAME + stored[36:], "sha256")
            return hmac.compare_digest(signature, stored[4:36]) and pickle.loads(stored[36:])

        def blocking(read: Callable[[int], Any]) -> Callable[[], float]:
            return lambda: measure(lambda: [read(1) for _ in range(calls)], per=calls).wall

        def awaiting(read: Callable[[int], Any]) -> Callable[[], float]:
            async def reads() -> None:
                for _ in range(calls):
                    await read(1)

            return lambda: measure(lambda: runner.run(reads()), per=calls).wall

        with cache.trace() as events:
            assert bare_json(1) == bare_pickle(1) == as_json(1) == as_pickle(1) == local(1) == runner.run(bare_async(1))
        assert {event.outcome for event in events} == {"hit"}
        times = interleave({
            "JSON": blocking(as_json), "bare JSON": blocking(bare_json),
            "pickle": blocking(as_pickle), "bare pickle": blocking(bare_pickle),
            "asyncio": awaiting(awaited), "bare asyncio": awaiting(bare_async), "in-process tier": blocking(local),
        }, report.rounds)
        runner.run(async_client.close())

    for side in ("JSON", "pickle", "asyncio"):
        report.figure(f"a hit over a bare GET, {side}", ratios(times[side], times[f"bare {side}"]), "×", at_most(1.25))
    report.table("Median time of a read", ["way", "µs"],
                 [(side, 1e6 * percentile(seconds, 50)) for side, seconds in times.items()])
