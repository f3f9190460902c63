"""Calls cached functions of the Python client for python.test.mjs, and prints their values and what it computed."""

import json
import sys

from cachematic import Cachematic

redis_url, dsn, codec, *post_ids = sys.argv[1:]
cache = Cachematic(redis_url, dsn, timeout=20, secret="a secret that only these tests use")
computed = []


@cache.cached(key="post:{post_id}", codec=codec)
def post(post_id):
    computed.append(post_id)
    with cache.connection() as connection:
        title, = connection.execute("SELECT title FROM posts WHERE id = %s", [post_id]).fetchone()
    return {"title": title, "extras": ["é😀", 1.5, None, True]}


print(json.dumps({"values": [post(int(post_id)) for post_id in post_ids], "computed": computed}))
cache.close()
