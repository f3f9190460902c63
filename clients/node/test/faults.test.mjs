import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import pg from 'pg';
import { Cachematic } from '../dist/index.js';
import { relay } from './relay.mjs';
import { control, fixture, servers, sql, sync, waitFor, write } from './support.mjs';

async function recovers({ cache, title }, expected) {
  const hits = cache.stats.hit;
  await waitFor(async () => (assert.equal(await title(1), expected), cache.stats.hit > hits));
}

describe('faults', () => {
  it('a Redis that hangs costs one timeout and one warning', async (t) => {
    const link = await relay(t);
    const parts = await fixture(t, { redis: link.url, timeoutMs: 200 });
    const { cache, title, warnings } = parts;
    await recovers(parts, 'one');
    link.commands().hold();
    link.commands().sent.length = 0;
    await write(`UPDATE posts SET title = 'new'`);
    const bypassed = cache.stats.bypass;
    for (let i = 0; i < 20; i++) assert.equal(await title(1), 'new');
    assert.equal(cache.stats.bypass, bypassed + 20);
    assert.ok(link.commands().sent.filter((text) => text.includes('mget')).length <= 1);
    assert.match(warnings.join('\n'), /^[^\n]*Redis is unavailable: no answer in 200 ms$/);
    // The connection never answers again, so the client must replace it.
    await recovers(parts, 'new');
  });

  it('a Redis that is down, at the start or later, is done without until it is back', async (t) => {
    const early = await fixture(t, { timeoutMs: 1000 });
    await recovers(early, 'one');
    await control('redis', 'stop');
    try {
      const late = await early.client({ ready: false });
      await sql(`UPDATE posts SET title = 'new'`);
      for (const { cache, title, warnings } of [early, late]) {
        assert.deepEqual([await title(1), ...(await title.getMany([[1], [2]]))], ['new', 'new', 'new']);
        assert.equal(await cache.ready(50), false);
        assert.equal(warnings.length, 1);
      }
      await control('redis', 'start');
      await sync();
      await recovers(early, 'new');
      await recovers(late, 'new');
    } finally {
      await control('redis', 'start');
    }
  });

  it('without a heartbeat nothing is served or stored', async (t) => {
    const { client, redis } = await fixture(t);
    const { title, warnings } = await client({ redis: servers.redis.replace(/0$/, '5'), ready: false });
    await redis.select(5);
    await redis.set(`${servers.namespace}:title:1`, 'cm1j"stale"');
    assert.deepEqual([await title(1), await title(2)], ['one', 'two']);
    assert.equal(await redis.dbsize(), 1);
    assert.match(warnings.join('\n'), /^[^\n]*no heartbeat[^\n]*$/);
  });

  it('a database without the extension runs every function', async () => {
    const pool = new pg.Pool({ ...servers.postgres, database: 'postgres' });
    const warnings = [];
    const cache = new Cachematic({ pool, redis: servers.redis, onWarning: (message) => warnings.push(message) });
    const one = cache.cached(async () => (await pool.query('SELECT 1 AS n')).rows[0].n, { name: 'one' });
    assert.deepEqual([await one(), await one(), cache.stats.bypass, warnings.length], [1, 1, 2, 1]);
    await cache.close();
    await pool.end();
  });

  it('require_transaction is obeyed, even when it is turned on later', async (t) => {
    const parts = await fixture(t);
    await control('settings', { 'cachematic.require_transaction': 'on' });
    t.after(() => control('settings', { 'cachematic.require_transaction': null }));
    await recovers(parts, 'one');
    await write(`UPDATE posts SET title = 'new'`);
    await recovers(parts, 'new');
  });

  it('after close() functions simply run', async (t) => {
    const { cache, title, warnings } = await fixture(t);
    await title(1);
    await cache.close();
    assert.deepEqual([await title(1), cache.stats.bypass, warnings], ['one', 1, []]);
  });
});
