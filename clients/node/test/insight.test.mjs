import assert from 'node:assert/strict';
import { AsyncLocalStorage } from 'node:async_hooks';
import { describe, it } from 'node:test';
import { countRoundTrips, fixture, gate, sleep, sql, subscribed, sync, waitFor, write } from './support.mjs';

const NEVER = 3_600_000;

async function figures(name) {
  const columns = 'hits::int, misses::int, audits::int, mismatches::int';
  return (await sql(`SELECT ${columns} FROM cachematic.scope_stats WHERE name = $1`, [name]))[0];
}

/** The objects that a pool's connections send to report(). */
function reported(pool) {
  const objects = [];
  const query = pool.query.bind(pool);
  pool.query = (config, ...rest) => {
    if (config.text?.includes('cachematic.report')) objects.push(...JSON.parse(config.values[0]));
    return query(config, ...rest);
  };
  return objects;
}

describe('reports', () => {
  it('reach the server in batches, and never from a hit', async (t) => {
    const { cache, pool, readTitle, warnings } = await fixture(t, { report: true, reportIntervalMs: NEVER });
    const counted = cache.cached((id) => readTitle(id), { name: 'counted' });
    const objects = reported(pool);
    await counted(1);
    const trips = countRoundTrips(pool);
    for (let i = 0; i < 1500; i++) await cache.request(() => counted(1), { session: `user ${i % 1200}` });
    assert.equal(trips.count, 0);
    await cache.close();
    assert.deepEqual([trips.count, objects.length, objects[0].bytes, warnings], [2, 1201, 9, []]);
    await waitFor(async () => (await figures('counted'))?.hits === 1500);
    assert.equal((await figures('counted')).misses, 1);
  });
});

describe('observe mode', () => {
  it('serves and stores nothing, and reports a digest of each value', async (t) => {
    const { cache, pool, readTitle, redis, nameOf, stored } = await fixture(t, { report: true, mode: 'observe' });
    const watched = cache.cached((id) => readTitle(id), { name: 'watched' });
    const objects = reported(pool);
    await redis.set(nameOf('watched:1'), 'cm1j"planted"');
    for (let i = 0; i < 70; i++) assert.equal(await watched(1), 'one');
    await sql(`UPDATE posts SET title = 'new'`);
    assert.deepEqual([await watched(1), await watched(2), await stored('watched:2')], ['new', 'new', null]);
    await cache.close();
    const digests = objects.filter(({ key }) => key === 'watched:1').flatMap((object) => object.digests);
    assert.deepEqual([digests.length, new Set(digests.slice(0, 70)).size, new Set(digests).size], [71, 1, 2]);
    await waitFor(async () => (await figures('watched'))?.misses === 72);
  });
});

describe('auto mode', () => {
  it('caches what is advised, and stops when the workload changes', async (t) => {
    const { cache, readTitle, stored } = await fixture(t, { report: true, reportIntervalMs: 50, mode: 'auto' });
    const verdict = async () => (await sql(`SELECT verdict FROM cachematic.advice WHERE name = 'costly'`))[0]?.verdict;
    const costly = cache.cached(async () => (await sleep(100), readTitle(1)), { name: 'costly' });
    await sql('SELECT cachematic.reset_statistics()');
    assert.deepEqual([await costly(), await stored('costly:')], ['one', null]);
    await Promise.all(Array.from({ length: 2000 }, () => costly()));
    await waitFor(async () => (await verdict()) === 'cache');
    await waitFor(async () => (await costly(), cache.stats.hit > 0));

    // Other processes now report that it is quick, and gives another value at every call.
    await sql('SELECT cachematic.reset_statistics()');
    const digests = Array.from({ length: 64 }, (_, i) => `${i}`);
    const churn = Array.from({ length: 500 }, (_, i) => ({ key: `costly:${i}`, name: 'costly', misses: 64, digests }));
    await waitFor(async () => {
      await sql('SELECT cachematic.report($1)', [JSON.stringify(churn)]);
      return (await verdict()) === 'do not cache';
    });
    const { bypass } = cache.stats;
    await waitFor(async () => (await costly(), cache.stats.bypass > bypass));
  });
});

describe('an audit', () => {
  it('counts a value that is truly wrong, and drops it', async (t) => {
    const { cache, readTitle, stored, warned } = await fixture(t, { report: true });
    let hidden = 'a';
    const impure = cache.cached(async () => hidden + (await readTitle(1)), { name: 'impure', audit: 1 });
    await subscribed(cache);
    await impure();
    await impure();
    await waitFor(() => cache.stats.audits === 1);
    hidden = 'b';
    assert.deepEqual([cache.stats.mismatches, await impure()], [0, 'aone']);
    await warned(/impure: differs/);
    await waitFor(async () => (await stored('impure:')) === null);
    await cache.close();
    await waitFor(async () => (await figures('impure'))?.audits === 2);
    assert.equal((await figures('impure')).mismatches, 1);
  });

  it('is no mismatch if writes raced it, even if they bring the same value back', async (t) => {
    const { cache, client, readTitle } = await fixture(t);
    const other = await client();
    let runs = 0;
    const compute = async () => {
      if (++runs === 1) return readTitle(1);
      await write(`UPDATE posts SET title = 'for a moment'`);
      const title = await readTitle(1);
      await write(`UPDATE posts SET title = 'one'`);
      await cache.request(() => other.cache.remember('title:1', () => other.readTitle(1)));
      return title;
    };
    const raced = cache.cached(compute, { name: 'raced', key: () => 'title:1', audit: 1 });
    await subscribed(cache);
    await raced();
    const refill = setInterval(() => void other.title(1), 5);
    await raced();
    await waitFor(() => runs > 1);
    await waitFor(() => other.cache.stats.miss > 0);
    await sync();
    clearInterval(refill);
    await cache.close();
    assert.equal(cache.stats.mismatches, 0);
  });
});

describe('a refresh', () => {
  it('computes a hot entry again in the context of its caller, and leaves a cold one', async (t) => {
    const { cache, readTitle, stored } = await fixture(t);
    const tenant = new AsyncLocalStorage();
    const options = { name: 'feed', refresh: { minHits: 2 }, vary: () => tenant.getStore() };
    const feed = cache.cached(async (id) => tenant.getStore() + (await readTitle(id)), options);
    await subscribed(cache);
    await tenant.run('a', async () => {
      for (const id of [1, 1, 1, 2, 2]) await feed(id);
    });
    await write(`UPDATE posts SET title = 'new'`);
    await waitFor(async () => (await stored('feed:1:by="a"')) === 'cm1j"anew"');
    await write(`UPDATE posts SET title = 'unread'`);
    await cache.sync();
    await cache.close();
    assert.deepEqual([await stored('feed:1:by="a"'), await stored('feed:2:by="a"')], [null, null]);
  });

  it('never serves the old value meanwhile', async (t) => {
    const { cache, readTitle, stored } = await fixture(t);
    let hold;
    const feed = cache.cached(async () => (await hold, readTitle(1)), { name: 'feed', refresh: { minHits: 1 } });
    await subscribed(cache);
    await feed();
    await feed();
    hold = gate();
    await write(`UPDATE posts SET title = 'new'`);
    await waitFor(async () => (await stored('feed:'))?.startsWith('\0lease:'));
    const meanwhile = feed();
    hold.open();
    assert.deepEqual([await meanwhile, cache.stats.miss], ['new', 1]);
  });
});
