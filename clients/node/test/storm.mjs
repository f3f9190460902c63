// Writers count up, and note each number once it is synced. A reader that gets a lower one has got a stale value.
import assert from 'node:assert/strict';
import { sleep, sql, write } from './support.mjs';

const IDS = [1, 2, 3];

/** Runs until each writer has made `writes` writes and `until` has resolved. Each client has a writer. */
export async function storm(clients, { writes, until }) {
  await write(`UPDATE posts SET title = '0'`);
  let seed = 7;
  const pick = (items) => items[(seed = (seed * 48271) % 2147483647) % items.length];
  let over = false;
  let waiting = until !== undefined;

  async function run({ cache, pool, title, readTitle }) {
    // A sync() vouches for the in-process tier of its own client only.
    const floors = { 1: 0, 2: 0, 3: 0 };
    const pair = cache.cached((a, b) => Promise.all([title(a), readTitle(b)]), { name: 'pair' });
    const all = cache.cached(async () => (await Promise.all([pair(1, 2), title(3)])).flat(), { name: 'all' });
    const reads = [
      async (a) => [[a], [await title(a)]],
      async (a, b) => [[a, b], await pair(a, b)],
      async (a, b) => [[a, b], await title.getMany([[a], [b]])],
      async () => [IDS, await all()],
    ];
    const reader = async () => {
      while (!over) {
        const before = { ...floors };
        const [ids, values] = await pick(reads)(pick(IDS), pick(IDS));
        ids.forEach((id, i) => assert.ok(Number(values[i]) >= before[id], `${id} is ${values[i]}, not ${before[id]}`));
        await sleep(pick([0, 1, 3]));
      }
    };
    const writer = async () => {
      for (let i = 0; !over && (i < writes || waiting); i++) {
        const id = pick(IDS);
        const { rows } = await pool.query('UPDATE posts SET title = title::int + 1 WHERE id = $1 RETURNING title', [
          id,
        ]);
        if (await cache.sync()) floors[id] = Number(rows[0].title);
        await sleep(pick([0, 5, 30]));
      }
    };
    return { readers: Promise.all([reader(), reader(), reader(), reader()]), writer: writer(), all };
  }

  const runs = await Promise.all(clients.map(run));
  const readers = Promise.all(runs.map((r) => r.readers));
  const writers = Promise.all([...runs.map((r) => r.writer), until?.().finally(() => (waiting = false))]);
  await Promise.race([readers, writers]).finally(() => (over = true));
  await Promise.all([readers, writers]);

  const truth = (await sql('SELECT title FROM posts ORDER BY id')).map((row) => row.title);
  for (const [i, { cache }] of clients.entries()) {
    assert.ok(await cache.sync({ timeoutMs: 60_000 }));
    assert.deepEqual(await runs[i].all(), truth);
    assert.ok(cache.stats.hit > 0 && cache.stats.miss > 0, JSON.stringify(cache.stats));
  }
}
