import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { fixture, routes, sleep, write } from './support.mjs';

const SEEDS = Number(process.env.PROGRAM_SEEDS ?? 6);

/** A tree of cached calls, whose leaves read posts in every way that the client has to follow. */
function program(seed) {
  let state = seed * 7919;
  const pick = (n) => (state = (state * 48271) % 2147483647) % n;
  const calls = [];
  const node = (depth) => {
    if (depth === 0 || (depth < 3 && pick(3) === 0)) {
      const odd = ['checkout', 'checkout', 'commit', 'rollback', 'failure', 'stray', 'throw', 'pause', 'write'];
      return { kind: pick(4) === 0 ? odd[pick(odd.length)] : 'query', id: 1 + pick(3) };
    }
    if (calls.length > 0 && pick(4) === 0) return calls[pick(calls.length)];
    const children = Array.from({ length: 1 + pick(3) }, () => node(depth - 1));
    calls.push({ kind: 'call', key: `program:${seed}:${calls.length}`, children, parallel: pick(3) > 0 });
    return calls.at(-1);
  };
  node(3);
  return calls;
}

function interpreter({ cache, pool, readTitle }, strays) {
  async function onClient(id, end) {
    const client = await pool.connect();
    try {
      if (end) await client.query('BEGIN');
      const title = await readTitle(id, client);
      if (end) await client.query(end);
      return title;
    } finally {
      client.release();
    }
  }
  const leaves = {
    query: readTitle,
    checkout: onClient,
    commit: (id) => onClient(id, 'COMMIT'),
    rollback: (id) => onClient(id, 'ROLLBACK'),
    failure: (id) => pool.query('SELECT 1/0').catch(() => readTitle(id)),
    stray: (id) => strays.push(readTitle(id)) && 'stray',
    throw: (id) => readTitle(id).then((title) => Promise.reject(new Error(title))),
    pause: (id) => sleep(3).then(() => readTitle(id)),
    write: (id) => pool.query(`SELECT append('x')`).then(() => readTitle(id)),
  };
  return async function run({ kind, id, key, children, parallel }) {
    if (kind !== 'call') return leaves[kind](id);
    const body = async () => {
      if (parallel) return Promise.all(children.map(run));
      const values = [];
      for (const child of children) values.push(await run(child));
      return values;
    };
    return cache.remember(key, body).catch((error) => (assert.match(error.message, /^(one|two|three)/), 'threw'));
  };
}

describe('random programs of nested calls', () => {
  for (const [name, route] of Object.entries(routes)) {
    it(`give what they would uncached, before and after each write, ${name}`, async (t) => {
      const strays = [];
      const parts = await fixture(t, { route, max: Number(process.env.PROGRAM_POOL ?? 1) });
      const run = interpreter(parts, strays);
      const programs = Array.from({ length: SEEDS }, (_, i) => program(i + 1));
      for (const id of [1, 2, 3, undefined]) {
        for (const calls of programs) {
          const asked = [calls.at(-1), calls[0], calls.at(-1)];
          const expected = await parts.cache.bypass(() => Promise.all(asked.map(run)));
          assert.deepEqual(await Promise.all(asked.map(run)), expected, calls.at(-1).key);
        }
        if (id) await write(`UPDATE posts SET title = title || '+' WHERE id = $1`, [id]);
      }
      await Promise.all(strays);
      assert.ok(parts.cache.stats.hit > SEEDS);
      t.diagnostic(JSON.stringify(parts.cache.stats));
    });
  }
});
