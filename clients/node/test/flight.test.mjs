import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { fixture, gate, sync, waitFor, worker, write } from './support.mjs';

describe('single flight', () => {
  async function holdUpWorkers(pool) {
    const client = await pool.connect();
    await client.query('BEGIN; SELECT pg_advisory_xact_lock(1)');
    return () => client.query('COMMIT').then(() => client.release());
  }

  it('computes once for 50 concurrent misses in five processes', async (t) => {
    const { pool, stored } = await fixture(t);
    const workers = await Promise.all(Array.from({ length: 5 }, () => worker(t)));
    const letGo = await holdUpWorkers(pool);
    await Promise.all(workers.map((w) => w.ask('crowd', 10)));
    const pending = Promise.all(workers.map((w) => w.next()));
    await waitFor(() => stored('slow:1'));
    await letGo();
    const results = await pending;
    assert.deepEqual(
      results.flatMap((r) => r.values),
      Array(50).fill('one'),
    );
    assert.deepEqual(results.map((r) => r.computed).sort(), [0, 0, 0, 0, 1]);
  });

  it('passes to one other caller when the lease of a dead holder ends', async (t) => {
    const { cache, pool, readTitle, redis, nameOf } = await fixture(t, { leaseMs: 600_000 });
    const doomed = await worker(t, { leaseMs: 1000 });
    const letGo = await holdUpWorkers(pool);
    await doomed.ask('crowd', 1);
    const left = await waitFor(async () => Math.max(0, await redis.pttl(nameOf('slow:1'))));
    assert.ok(left <= 1000);
    doomed.process.kill('SIGKILL');
    const values = await Promise.all(Array.from({ length: 20 }, () => cache.remember('slow:1', () => readTitle(1))));
    assert.deepEqual(values, Array(20).fill('one'));
    assert.equal(cache.stats.bypass, 0);
    await letGo();
  });

  it('gives up on a lease that never ends', async (t) => {
    const { redis, nameOf, stored, title } = await fixture(t, { leaseMs: 50 });
    await redis.set(nameOf('title:1'), '\0lease:stuck');
    assert.equal(await title(1), 'one');
    assert.equal(await stored('title:1'), '\0lease:stuck');
  });

  it('does not hand a waiter a value from before the write that it synced', async (t) => {
    const { cache, readTitle } = await fixture(t);
    const [read, finish] = [gate(), gate()];
    const slow = cache.cached(async function slow() {
      const title = await readTitle(1);
      read.open();
      await finish;
      return title;
    });
    const first = slow();
    await read;
    await write(`UPDATE posts SET title = 'new'`);
    const second = slow();
    await sync();
    finish.open();
    assert.deepEqual([await first, await second], ['one', 'new']);
  });

  it('does not deadlock a pool of one between an inner call and an outer one of its key', async (t) => {
    const { cache, pool, title } = await fixture(t, { max: 1, leaseMs: 600_000 });
    const started = gate();
    const page = cache.remember('page', async () => (started.open(), await waitFor(() => pool.waitingCount), title(1)));
    await started;
    assert.deepEqual(await Promise.all([title(1), page]), ['one', 'one']);
    assert.deepEqual([cache.stats.miss, cache.stats.hit], [2, 1]);
  });
});
