// For bench/parts/node_client.py. Reads a side's name and a count from each line of input, makes that many calls one
// after another, and prints the seconds for each.
import assert from 'node:assert/strict';
import { createInterface } from 'node:readline';
import { Redis } from 'ioredis';
import pg from 'pg';
import { Cachematic } from '../dist/index.js';

const [redisUrl, namespace] = process.argv.slice(2);
const pool = new pg.Pool();
const redis = new Redis(redisUrl);
const plain = new Cachematic({ pool, redis: redisUrl, timeoutMs: 10_000 });
const tiered = new Cachematic({ pool, redis: redisUrl, timeoutMs: 10_000, local: true });
assert.ok((await plain.ready()) && (await tiered.ready()));

async function posts(count) {
  return (await pool.query('SELECT * FROM posts ORDER BY id LIMIT $1', [count])).rows;
}

const sides = {
  get: async (rows) => JSON.parse((await redis.getBuffer(`${namespace}:posts:${rows}`)).toString('utf8', 4)),
  hit: plain.cached(posts),
  local: tiered.cached(posts),
};

for await (const line of createInterface(process.stdin)) {
  const [side, rows, calls] = JSON.parse(line);
  const expected = await sides.hit(rows);
  const uncached = () => plain.stats.miss + plain.stats.bypass + tiered.stats.miss + tiered.stats.bypass;
  const before = uncached();
  let value;
  const startedAt = performance.now();
  for (let i = 0; i < calls; i++) value = await sides[side](rows);
  const seconds = (performance.now() - startedAt) / 1000;
  assert.deepEqual([value, uncached()], [expected, before]);
  console.log(seconds / calls);
}
redis.disconnect();
await Promise.all([plain.close(), tiered.close()]);
await pool.end();
