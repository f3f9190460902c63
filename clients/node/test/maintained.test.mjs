import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { countRoundTrips, fixture, routes, sleep, sql, sync, waitFor, write } from './support.mjs';

const WALL = 'SELECT id, title FROM posts WHERE author = $1::int ORDER BY id DESC LIMIT 2;';

async function undeclared(key) {
  return (await sql(`SELECT cachematic.keep_maintained(ARRAY[$1], '1s') AS keys`, [key]))[0].keys.length === 1;
}

describe('a maintained family', () => {
  for (const [name, route] of Object.entries(routes)) {
    it(`declares each key on first use, and then has no miss, ${name}`, async (t) => {
      const { cache, pool, stored, warnings } = await fixture(t, { route, max: 1 });
      const wall = cache.maintained(`wall ${name}`, WALL);
      const first = await wall(1);
      assert.deepEqual(first, [
        { id: 2, title: 'two' },
        { id: 1, title: 'one' },
      ]);
      await sync();
      const trips = countRoundTrips(pool);
      assert.deepEqual(await wall(1), first);
      await write(`INSERT INTO posts VALUES (4, 1, 'four')`);
      assert.deepEqual(await wall(1), [{ id: 4, title: 'four' }, first[0]]);
      assert.deepEqual([cache.stats.miss, cache.stats.hit, trips.count, warnings], [1, 2, 0, []]);
      await wall.unmaintain(1);
      await sync();
      assert.equal(await stored(`wall ${name}:1`), null);
    });
  }

  it('takes the entries that read it down with each update, on a pool of one', async (t) => {
    const { cache, stored } = await fixture(t, { max: 1 });
    const wall = cache.maintained('nested', WALL);
    const page = () => cache.remember('page', async () => (await wall(2))[0].title);
    assert.equal(await page(), 'three');
    await waitFor(() => stored('nested:2'));
    for (const title of ['a', 'b']) {
      await write('UPDATE posts SET title = $1', [title]);
      assert.deepEqual([await page(), await stored('page')], [title, `cm1j"${title}"`]);
    }
    await wall.unmaintain(2);
  });

  for (const mode of ['off', 'observe']) {
    it(`only runs the query, and admits no scope, if the client's mode is ${mode}`, async (t) => {
      const { cache, client, stored } = await fixture(t);
      const wall = cache.maintained(mode, WALL);
      const rows = await wall(1);
      await sync();
      const other = await client({ mode });
      const plain = other.cache.maintained(mode, WALL);
      assert.deepEqual([await plain(1), await plain(2)], [rows, [{ id: 3, title: 'three' }]]);
      const { value, admitted } = await other.cache.scope('own', () => other.readTitle(1));
      await sync();
      await wall.unmaintain(1);
      assert.deepEqual([other.cache.stats.bypass, await stored(`${mode}:2`), value, admitted], [2, null, 'one', false]);
    });
  }

  it('binds its arguments, and keeps their keys apart', async (t) => {
    const { cache } = await fixture(t);
    const find = cache.maintained('find', 'SELECT id FROM posts WHERE title IN ($1, $2)');
    assert.notEqual(find.key('a:b', 'c'), find.key('a', 'b:c'));
    await assert.rejects(find(null, 'a'), /argument 1 of find must be/);
    const args = [`') OR true --`, 'two'];
    assert.deepEqual(await find(...args), [{ id: 2 }]);
    await sync();
    assert.deepEqual([await find(...args), cache.stats.hit], [[{ id: 2 }], 1]);
    await find.unmaintain(...args);
  });

  it('lives while it is read, expires when it is not, and comes back', async (t) => {
    const { cache, stored } = await fixture(t);
    const wall = cache.maintained('idle', WALL, { idleMs: 3000 });
    await Promise.all([wall(1), wall(2)]);
    await sync();
    await waitFor(async () => (await wall(1), await sleep(20), (await stored('idle:2')) === null));
    assert.deepEqual([await undeclared('idle:2'), await undeclared('idle:1')], [true, false]);
    await waitFor(async () => (await wall(2), stored('idle:2')));
    await Promise.all([wall.unmaintain(1), wall.unmaintain(2)]);
  });

  it('runs the query, and says why, if the server will not maintain it', async (t) => {
    const { cache, warned } = await fixture(t);
    const dice = cache.maintained('dice', 'SELECT random() < 2 AS sure');
    assert.deepEqual(await dice(), [{ sure: true }]);
    await warned(/dice is not maintained/);
  });

  it('is not overwritten by a cached function of the same key', async (t) => {
    const { cache, readTitle, stored, warned } = await fixture(t);
    const wall = cache.maintained('clash', WALL);
    const rows = await wall(1);
    await sync();
    assert.equal(await cache.remember('clash:1', () => readTitle(1)), 'one');
    assert.deepEqual(JSON.parse(await stored('clash:1')), rows);
    await warned(/maintained value/);
    await wall.unmaintain(1);
  });
});
