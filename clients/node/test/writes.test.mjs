import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { describe, it } from 'node:test';
import { countRoundTrips, fixture, gate, routes, servers, sql, write } from './support.mjs';

for (const [name, route] of Object.entries(routes)) {
  describe(`a request, ${name}`, () => {
    it('reads its own writes, for one sync each', async (t) => {
      const { cache, pool, title } = await fixture(t, { route, local: true });
      await title(3);
      const trips = countRoundTrips(pool);
      await cache.request(async () => {
        await pool.query(`UPDATE posts SET title = 'a' WHERE id = 1`);
        await pool.query(`UPDATE posts SET title = 'b' WHERE id = 2`);
        await Promise.all([title(3), title(3)]);
        await pool.query('SELECT count(*) FROM posts');
        await title(3);
        assert.equal(trips.count, 4);
        for (let i = 0; i < 20; i++) {
          await pool.query(i % 2 ? 'SELECT retitle(1, $1)' : 'UPDATE posts SET title = $1 WHERE id = 1', [`${i}`]);
          assert.deepEqual([await title(1), await title(1), await title(1)], [`${i}`, `${i}`, `${i}`]);
        }
      });
      assert.equal(cache.stats.bypass, 0);
    });

    it('bypasses the cache inside a transaction that has written', async (t) => {
      const { cache, pool, readTitle, stored } = await fixture(t, { route });
      let db = pool;
      const ambient = cache.cached((id) => readTitle(id, db), { name: 'ambient' });
      await ambient(1);
      await cache.request(async () => {
        const client = (db = await pool.connect());
        await client.query('BEGIN');
        assert.deepEqual([await ambient(1), cache.stats.hit], ['one', 1]);
        await client.query(`UPDATE posts SET title = 'draft' WHERE id = 1`);
        assert.equal(await ambient(1), 'draft');
        assert.equal(await stored('ambient:1'), 'cm1j"one"');
        await client.query('COMMIT');
        client.release();
        db = pool;
        assert.deepEqual([await ambient(1), cache.stats.miss], ['draft', 2]);
      });
    });

    it('shares its writes with a request inside it', async (t) => {
      const { cache, pool, title } = await fixture(t, { route });
      await title(1);
      const client = await pool.connect();
      await cache.request(async () => {
        await client.query(`BEGIN; UPDATE posts SET title = 'draft'`);
        await cache.request(() => title(1), { session: 'inner' });
        await client.query('ROLLBACK');
      });
      await cache.request(async () => {
        await cache.request(() => client.query(`BEGIN; UPDATE posts SET title = 'draft'`));
        await title(1);
        await client.query('ROLLBACK');
      });
      client.release();
      assert.deepEqual([cache.stats.hit, cache.stats.bypass], [0, 2]);
    });

    it('sees a write that a cached function made', async (t) => {
      const { cache, pool, title } = await fixture(t, { route });
      await cache.request(async () => {
        for (let i = 0; i < 10; i++) {
          await title(1);
          await cache.remember(`w:${i}`, async () => void (await pool.query('SELECT retitle(1, $1)', [`${i}`])));
          assert.equal(await title(1), `${i}`);
        }
      });
    });
  });

  describe(`a connection passed as an argument, ${name}`, () => {
    async function holding(t, options) {
      const parts = await fixture(t, { route, max: 1, ...options });
      const find = parts.cache.cached((db, id) => parts.readTitle(id, db), { name: 'find' });
      return { ...parts, find, client: await parts.pool.connect() };
    }

    it('carries the scopes, in a transaction or not, until it writes', async (t) => {
      const { cache, client, find, pool, stored } = await holding(t);
      assert.equal(await find(client, 1), 'one');
      await client.query('BEGIN');
      assert.deepEqual(await Promise.all([1, 2, 3].map((id) => find(client, id))), ['one', 'two', 'three']);
      assert.deepEqual([cache.stats.hit, await stored(find.key(pool, 2))], [1, 'cm1j"two"']);
      await client.query(`SELECT retitle(2, 'draft')`);
      assert.equal(await find(client, 2), 'draft');
      await client.query('ROLLBACK');
      assert.deepEqual([await find(client, 2), cache.stats.hit], ['two', 2]);
      await write(`UPDATE posts SET title = 'new'`);
      assert.equal(await find(client, 3), 'new');
      client.release();
    });

    it('shows the write of a cached function to the cached calls inside it', async (t) => {
      const { cache, client, find } = await holding(t);
      const rename = cache.cached(async (db) => (await db.query(`SELECT retitle(1, 'draft')`), find(db, 1)), {
        name: 'rename',
      });
      await find(client, 1);
      await client.query('BEGIN');
      const seen = await rename(client);
      await client.query('ROLLBACK');
      client.release();
      assert.equal(seen, 'draft');
    });

    it('can be rolled back while a scope is open on it', async (t) => {
      const { cache, client, readTitle, stored, pool } = await holding(t);
      const [started, rolledBack] = [gate(), gate()];
      const slow = cache.cached(async (db) => (started.open(), await rolledBack, readTitle(1, db)), { name: 'slow' });
      await client.query('BEGIN');
      const call = slow(client);
      await started;
      await client.query('ROLLBACK');
      rolledBack.open();
      assert.deepEqual([await call, await stored(slow.key(pool))], ['one', null]);
      client.release();
    });

    it('keeps the writes of the function, and its errors', async (t) => {
      const { cache, client, value } = await holding(t);
      const run = cache.cached((db, text) => value(text, [], db), { name: 'run' });
      assert.equal(await run(client, `SELECT append('x')`), 1);
      await assert.rejects(run(client, 'SELECT 1/0'), { code: '22012' });
      await client.query('BEGIN');
      await assert.rejects(run(client, 'SELECT 2/0'), { code: '22012' });
      await assert.rejects(run(client, 'SELECT 1'), { code: '25P02' });
      await client.query('ROLLBACK');
      assert.equal((await sql('TABLE log')).length, 1);
      client.release();
    });
  });
}

describe('a role that may not open scopes', () => {
  it('runs uncached, and its transaction survives', async (t) => {
    const { cache, pool, readTitle, warned } = await fixture(t, { route: { ...servers.postgres, user: 'outsider' } });
    const find = cache.cached((db, id) => readTitle(id, db), { name: 'find' });
    const client = await pool.connect();
    await client.query('BEGIN');
    assert.deepEqual([await find(client, 1), await find(client, 2)], ['one', 'two']);
    assert.equal((await client.query('COMMIT')).command, 'COMMIT');
    client.release();
    assert.equal(await find(pool, 3), 'three');
    await warned(/find is not cached.*permission denied/);
  });
});

describe('the middleware', () => {
  it('makes each HTTP request a request', async (t) => {
    const { cache, pool, title } = await fixture(t);
    const middleware = cache.middleware();
    const server = createServer((req, res) =>
      middleware(req, res, async () => {
        await pool.query('UPDATE posts SET title = $1', [req.url]);
        res.setHeader('connection', 'close').end(await title(1));
      }),
    );
    await once(server.listen(0, '127.0.0.1'), 'listening');
    t.after(() => server.close());
    const trips = countRoundTrips(pool);
    for (const path of ['/a', '/b']) {
      assert.equal(await (await fetch(`http://127.0.0.1:${server.address().port}${path}`)).text(), path);
    }
    assert.equal(trips.count, 2 * 5, 'a write, a sync and a miss each');
  });
});
