import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import pg from 'pg';
import Cursor from 'pg-cursor';
import { countRoundTrips, fixture, gate, routes, servers, sql, sync, waitFor, write } from './support.mjs';

const retitle = (id) => write(`UPDATE posts SET title = title || '+' WHERE id = $1`, [id]);

for (const [name, route] of Object.entries(routes)) {
  const single = { route, max: 1 };

  describe(`nested calls on a pool of one, ${name}`, () => {
    it('make the outer entry fall with an inner miss, an inner hit and an inner batch', async (t) => {
      const { cache, pool, stored, title } = await fixture(t, single);
      await cache.remember('miss', () => title(1));
      await title.getMany([[2], [3]]);
      const trips = countRoundTrips(pool);
      await cache.remember('hit', () => title(2));
      assert.equal(trips.count, 2);
      await cache.remember('batch', () => title.getMany([[3]]));
      for (const [i, key] of ['miss', 'hit', 'batch'].entries()) {
        assert.notEqual(await stored(key), null, key);
        await retitle(i + 1);
        assert.equal(await stored(key), null, key);
      }
    });

    it('under Promise.all are each computed once, and stored', async (t) => {
      const { cache, value, stored, title } = await fixture(t, single);
      const pair = cache.cached((a, b) => Promise.all([title(a), title(b)]), { name: 'pair' });
      const page = () =>
        Promise.all([pair(1, 2), value('SELECT name FROM authors WHERE id = 2'), pair(2, 3), title(1)]);
      // A pause of the machine can pass for a stall, after which inner calls run unstored.
      await waitFor(async () => {
        await write('SELECT cachematic.flush()');
        const { miss, bypass } = cache.stats;
        assert.deepEqual(await cache.remember('page', page), [['one', 'two'], 'Bo', ['two', 'three'], 'one']);
        return cache.stats.bypass === bypass && cache.stats.miss === miss + 6;
      }, 'six misses and no bypass');
      assert.equal(await stored('page'), 'cm1j[["one","two"],"Bo",["two","three"],"one"]');
      await retitle(3);
      const left = await Promise.all(['page', 'pair:2,3', 'pair:1,2', 'title:2'].map(stored));
      assert.deepEqual(left, [null, null, 'cm1j["one","two"]', 'cm1j"two"']);
    });

    it('do not deadlock when an inner one waits for its sibling or its caller', async (t) => {
      const { cache, readTitle, stored, title } = await fixture(t, single);
      const [started, others] = [gate(), gate()];
      const waiter = () => cache.remember('waiter', async () => (started.open(), await others, readTitle(1)));
      const page = async () => {
        const waiting = waiter();
        await started;
        const rest = await Promise.all([title(2), readTitle(3)]);
        others.open();
        return [await waiting, ...rest];
      };
      assert.deepEqual(await cache.remember('page', page), ['one', 'two', 'three']);
      assert.notEqual(await stored('page'), null);
      await retitle(2);
      assert.equal(await stored('page'), null);
    });

    it('refuse the outer entry if an inner hit is dropped before it ends', async (t) => {
      const { cache, stored, title } = await fixture(t, single);
      await title(1);
      const page = async () => {
        const old = await title(1);
        await cache.unwatched(async () => {
          await retitle(1);
          await sql(`SELECT cachematic.begin_scope('title:1'); SELECT cachematic.end_scope()`);
        });
        return old;
      };
      assert.equal(await cache.remember('page', page), 'one');
      assert.equal(await stored('page'), null);
    });

    it('carry on when an inner one throws', async (t) => {
      const { cache, readTitle, stored, title } = await fixture(t, single);
      const bad = () => cache.remember('bad', () => readTitle(1).then(() => Promise.reject(new Error('boom'))));
      const page = () => Promise.all([bad().catch(() => 'fallback'), title(2), readTitle(3)]);
      assert.deepEqual(await cache.remember('page', page), ['fallback', 'two', 'three']);
      assert.deepEqual([await stored('page'), await stored('bad')], [null, null]);
    });

    it('go deeper than the server lets scopes nest', async (t) => {
      const { cache, readTitle, stored } = await fixture(t, single);
      const deep = cache.cached((n) => (n === 0 ? readTitle(1) : deep(n - 1)), { name: 'deep' });
      assert.equal(await deep(130), 'one');
      assert.equal(await stored('deep:130'), 'cm1j"one"');
      await retitle(1);
      assert.equal(await stored('deep:130'), null);
    });

    it('watch a checked-out client, callbacks and query objects', async (t) => {
      const { cache, pool, readTitle, stored } = await fixture(t, single);
      const inner = cache.cached((db, id) => readTitle(id, db), { name: 'inner' });
      const page = async () => {
        const client = await pool.connect();
        assert.ok(client instanceof pg.Client);
        const first = await inner(client, 1);
        client.release();
        const config = { text: 'SELECT title FROM posts WHERE id = $1', values: [3], rowMode: 'array' };
        const rest = await new Promise((resolve) =>
          pool.query('SELECT title FROM posts WHERE id = 2', (_, a) =>
            pool.connect((_, c, done) => c.query(config, (_, b) => (done(), resolve([a.rows[0].title, ...b.rows[0]])))),
          ),
        );
        return [first, ...rest];
      };
      assert.deepEqual(await cache.remember('page', page), ['one', 'two', 'three']);
      for (const id of [3, 2, 1]) {
        assert.notEqual(await stored('page'), null);
        assert.notEqual(await stored('inner:db,1'), null);
        await retitle(id);
        assert.equal(await stored('page'), null);
        if (id > 1) await cache.remember('page', page);
      }
      assert.equal(await stored('inner:db,1'), null);
    });

    it('let a function run a transaction of its own, rollback included', async (t) => {
      const { cache, pool, readTitle, stored, title } = await fixture(t, single);
      const inTransaction = async () => {
        const client = await pool.connect();
        await client.query('BEGIN');
        const first = await readTitle(1, client);
        await client.query('ROLLBACK');
        client.release();
        return first;
      };
      const page = () => Promise.all([inTransaction(), title(2)]);
      assert.deepEqual(await cache.remember('page', page), ['one', 'two']);
      if (name === 'PgBouncer') assert.equal(await stored('page'), null);
      await sync();
      await cache.remember('alone', inTransaction);
      assert.equal(await stored('alone'), name === 'direct' ? 'cm1j"one"' : null);
      await retitle(1);
      assert.deepEqual([await stored('page'), await stored('alone')], [null, null]);
    });

    it('watch a query builder that runs only when it is awaited', { timeout: 60_000 }, async (t) => {
      const { cache, readTitle, stored } = await fixture(t, single);
      const builder = (id) => ({ then: (resolve, reject) => readTitle(id).then(resolve, reject) });
      const inner = () => cache.remember('inner', async () => (await readTitle(3), builder(1)));
      assert.deepEqual(
        [await cache.remember('outer', inner), await cache.remember('k', () => builder(1))],
        ['one', 'one'],
      );
      assert.deepEqual([await stored('inner'), await stored('k')], ['cm1j"one"', 'cm1j"one"']);
      await retitle(1);
      assert.deepEqual([await stored('inner'), await stored('k')], [null, null]);
    });

    it('stream through a cursor', async (t) => {
      const { cache, pool, stored } = await fixture(t, single);
      const first = async () => {
        const client = await pool.connect();
        const cursor = client.query(new Cursor('SELECT title FROM posts ORDER BY id'));
        const [{ title }] = await cursor.read(1);
        await cursor.close();
        client.release();
        return title;
      };
      assert.equal(await cache.remember('k', first), 'one');
      assert.equal(await stored('k'), name === 'direct' ? 'cm1j"one"' : null);
      await retitle(1);
      assert.equal(await stored('k'), null);
    });
  });

  describe(`work that outlives its function, ${name}`, () => {
    it('finishes, holds nobody up, and keeps the value from being cached', async (t) => {
      const { cache, readTitle, stored } = await fixture(t, single);
      const [started, finish] = [gate(), gate()];
      let straggler;
      const race = () => {
        straggler = cache.remember(
          'slow',
          async () => (await readTitle(1), started.open(), await finish, readTitle(2)),
        );
        return Promise.race([straggler, started.then(() => 'timed out')]);
      };
      assert.equal(await cache.remember('race', race), 'timed out');
      assert.equal(await readTitle(3), 'three');
      finish.open();
      assert.equal(await straggler, 'two');
      assert.deepEqual([await stored('race'), await stored('slow')], [null, null]);
    });

    it("stays out of the next scope on the function's connection", async (t) => {
      const { cache, pool, readTitle, stored } = await fixture(t, single);
      const later = gate();
      let late;
      await cache.remember('a', () => ((late = later.then(() => pool.query(`SELECT append('late')`))), readTitle(1)));
      await cache.remember('b', async () => (later.open(), await readTitle(2), readTitle(2)));
      await late;
      assert.deepEqual([await stored('a'), await stored('b')], ['cm1j"one"', 'cm1j"two"']);
      assert.deepEqual(await sql('TABLE log'), [{ line: 'late' }]);
    });
  });
}

describe('a read that escapes the scope', () => {
  it('is refused with the reason: a second pool, a client taken earlier, no query at all', async (t) => {
    const { cache, pool, readTitle, stored, warned, client } = await fixture(t);
    const other = await client();
    const earlier = await pool.connect();
    const lone = new pg.Client(servers.postgres);
    await lone.connect();
    for (const [name, escape, reason] of [
      ['pool', () => readTitle(2, other.pool), /second pool/],
      ['cache', () => other.title(2), /second pool/],
      ['earlier', () => readTitle(2, earlier), /taken before it was called/],
      ['lone', () => readTitle(2, lone), /not from its pool/],
    ]) {
      for (const i of [1, 2, 3]) {
        assert.equal(
          await cache.remember(`${name}:${i}`, async () => (await readTitle(1)) + (await escape())),
          'onetwo',
        );
        assert.equal(await stored(`${name}:${i}`), null);
      }
      await warned(new RegExp(`^${name} is not cached.*${reason.source}`));
    }
    earlier.release();
    await lone.end();
    for (const i of [1, 2, 3]) await cache.remember(`idle:${i}`, () => 'from another driver');
    assert.equal(await stored('idle:1'), null);
    await warned(/idle is not cached.*no query/);
  });

  it('gets a second connection if it needs one beside its transaction', async (t) => {
    const { cache, pool, value, stored } = await fixture(t);
    const both = async () => {
      const client = await pool.connect();
      await client.query(`BEGIN; SET LOCAL application_name = 'inside'`);
      const names = [await value('SHOW application_name'), await value('SHOW application_name', [], client)];
      await client.query('COMMIT');
      client.release();
      return names;
    };
    assert.deepEqual(await cache.remember('k', both), ['', 'inside']);
    assert.equal(await stored('k'), null);
  });

  it('leaves no transaction in the pool if the function forgets to end one', async (t) => {
    const { cache, pool, stored } = await fixture(t, { max: 1 });
    await cache.remember('k', async () => {
      const client = await pool.connect();
      await client.query('BEGIN');
      client.release();
    });
    assert.equal(await stored('k'), null);
    await waitFor(() => pool.totalCount === 0);
  });
});
