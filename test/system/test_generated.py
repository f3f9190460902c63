"""Generated queries, plans and writes. After each write, the database says whether each entry that is left is right.

`make test-slow` runs more seeds, and CACHEMATIC_SEEDS (such as 100-120) chooses which.
"""

import os
from collections import Counter

import pytest

from generator import Generator
from outcomes import FULL_ROWS, answer

LIVE = 30
MODES = [(recheck, full_rows) for recheck in ("off", "always", "auto") for full_rows in (True, False)]
FIRST_SEED, LAST_SEED = map(int, os.environ.get("CACHEMATIC_SEEDS", "100-117").split("-"))


class Run:
    def __init__(self, site, seed):
        self.site = site
        self.generator = Generator(seed)
        self.live = {}
        self.tally = Counter()

    def admit(self):
        query, planner, reader = self.generator.query(), self.generator.planner(), self.site.reader
        reader.execute(planner)
        statement = query.plain()
        if self.generator.chance(0.3):
            text, values = query.prepared()
            planner += f"; SET plan_cache_mode = force_generic_plan; DEALLOCATE ALL; PREPARE q AS {text}"
            statement = f"EXECUTE q({', '.join(values)})" if values else "EXECUTE q"
            reader.execute(planner)
            # From its second run on, a plan's outline comes from a cache.
            for _ in range(self.generator.pick([0, 2])):
                self.site.cache.compute("warm", lambda: answer(reader, statement))
                self.site.cache.redis.delete(self.site.cache.redis_key("warm"))
        self.tally["admitted"] += 1
        key = str(self.tally["admitted"])
        value, stored = self.site.cache.compute(key, lambda: answer(reader, statement, query.ordered))
        story = f"{planner};\n{statement}"
        assert stored, f"refused: {self.site.cache.refusal}\n{story}"
        self.site.writer.execute(f"PREPARE q{key} AS {query.plain()}")
        assert value == self.truth(key, query), f"the scope changed the answer\n{story}"
        self.live[key] = query, value, story

    def truth(self, key, query):
        return answer(self.site.writer, f"EXECUTE q{key}", query.ordered)

    def step(self):
        while len(self.live) < LIVE:
            self.admit()
        write = "; ".join(self.generator.write() for _ in range(self.generator.pick([1, 1, 1, 2, 4])))
        self.site.write(write)
        for key, (query, value, story) in list(self.live.items()):
            held = self.site.holds(key)
            self.tally["kept" if held else "dropped"] += 1
            assert not held or value == self.truth(key, query), f"stale after {write}\n{story}"
            if not held or self.generator.chance(0.03):
                del self.live[key]
                self.site.writer.execute(f"DEALLOCATE q{key}")


def run(site, seed, writes):
    recheck, full_rows = MODES[seed % len(MODES)]
    site.reset(recheck)
    history = Run(site, seed)
    site.write(history.generator.schema())
    site.writer.execute("VACUUM small, large")
    if full_rows:
        site.write(FULL_ROWS)
    for _ in range(writes):
        history.step()
    print(f"seed {seed}, recheck {recheck}, full rows {full_rows}: {dict(history.tally)}")
    # To drop everything would be sound too.
    assert history.tally["kept"] > 2 * history.tally["dropped"] > 0


@pytest.mark.parametrize("seed", range(len(MODES)))
def test_nothing_is_stale(site, seed):
    run(site, seed, 20)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(FIRST_SEED, LAST_SEED + 1))
def test_nothing_is_stale_in_a_long_run(site, seed):
    run(site, seed, 150)
