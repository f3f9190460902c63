import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { Cachematic, KeyError } from '../dist/index.js';
import { relay } from './relay.mjs';
import { countRoundTrips, fixture, gate, routes, servers, sql, sync, waitFor, worker, write } from './support.mjs';

for (const [name, route] of Object.entries(routes)) {
  describe(`a cached function, ${name}`, () => {
    it('is computed once, and again only after a write that concerns it', async (t) => {
      const { cache, pool, warnings } = await fixture(t, { route });
      const byline = cache.cached(async function byline(id) {
        const query = 'SELECT title, name FROM posts p JOIN authors a ON a.id = author WHERE p.id = $1';
        return (await pool.query(query, [id])).rows[0];
      });
      assert.deepEqual(await byline(1), { title: 'one', name: 'Ada' });
      await write(`UPDATE posts SET title = 'other' WHERE id = 3`);
      assert.deepEqual(await byline(1), { title: 'one', name: 'Ada' });
      assert.deepEqual([cache.stats.miss, cache.stats.hit], [1, 1]);
      await write(`UPDATE authors SET name = 'Ida' WHERE id = 1`);
      assert.deepEqual(await byline(1), { title: 'one', name: 'Ida' });
      await write('DELETE FROM authors WHERE id = 1');
      assert.deepEqual([await byline(1), await byline(1)], [undefined, undefined]);
      assert.deepEqual([cache.stats.miss, cache.stats.hit, warnings], [3, 2, []]);
    });

    it('adds two database round trips to a miss; a hit, or a batch, takes one to Redis', async (t) => {
      const redis = await relay(t);
      const { pool, title } = await fixture(t, { route, redis: redis.url });
      const trips = countRoundTrips(pool);
      assert.equal(await title(1), 'one');
      assert.equal(trips.count, 3);
      assert.deepEqual(await title.getMany([[2], [1], [3], [2]]), ['two', 'one', 'three', 'two']);
      assert.equal(trips.count, 9);
      pool.on('acquire', () => trips.count++);
      redis.commands().sent.length = 0;
      assert.equal(await title(1), 'one');
      assert.deepEqual(await title.getMany([[3], [2], [1]]), ['three', 'two', 'one']);
      assert.deepEqual(await title.getMany([]), []);
      assert.deepEqual([redis.commands().sent.length, trips.count], [2, 9]);
    });

    it('does not store a value that a write overtook', async (t) => {
      const { cache, readTitle, stored } = await fixture(t, { route });
      const [read, written] = [gate(), gate()];
      const call = cache.remember('k', async () => {
        const title = await readTitle(1);
        read.open();
        await written;
        return title;
      });
      await read;
      await write(`UPDATE posts SET title = 'new' WHERE id = 1`);
      written.open();
      assert.equal(await call, 'one');
      assert.equal(await stored('k'), null);
    });

    it('leaves no lease and no scope after an exception', async (t) => {
      const { cache, pool, readTitle, stored, title } = await fixture(t, { route, max: 1 });
      const boom = new Error('boom');
      const throws = () => readTitle(1).then(() => Promise.reject(boom));
      await assert.rejects(cache.remember('a', throws), boom);
      await assert.rejects(
        cache.remember('b', () => pool.query('SELECT 1/0')),
        { code: '22012' },
      );
      assert.deepEqual([await stored('a'), await stored('b')], [null, null]);
      await title(1);
      assert.equal(await stored('title:1'), 'cm1j"one"');
    });

    it('keeps its writes and goes on after a failed statement, as it would uncached', async (t) => {
      const { cache, pool, readTitle, stored } = await fixture(t, { route, max: 1 });
      for (const statement of [`SELECT append('x')`, `INSERT INTO log VALUES ('x')`, 'SELECT 1']) {
        const compute = async () => {
          await pool.query(statement);
          const [, title] = await Promise.all([pool.query('SELECT 1/0').catch(() => {}), readTitle(1)]);
          return title;
        };
        assert.equal(await cache.remember(statement, compute), 'one');
        assert.equal(await stored(statement), null);
      }
      assert.equal((await sql('TABLE log')).length, 2);
    });

    it('survives the loss of its connection', async (t) => {
      const { cache, value, readTitle, stored } = await fixture(t, { route });
      const lost = cache.remember('k', async () => {
        await value('SELECT pg_terminate_backend(pg_backend_pid())').catch(() => {});
        return readTitle(1);
      });
      assert.equal(await lost, 'one');
      assert.equal(await stored('k'), null);
    });
  });
}

describe('values', () => {
  it('are the same on a miss, a hit and a bypass, and each caller has a copy', async (t) => {
    const { cache, pool } = await fixture(t);
    const expected = { at: new Date(1e12), bytes: Buffer.from([0, 255]), big: 2n ** 62n, none: undefined, nan: NaN };
    const row = cache.cached(async function row() {
      const { rows } = await pool.query(
        `SELECT to_timestamp(1e9) AS at, '\\x00ff'::bytea AS bytes, 'NaN'::real AS nan`,
      );
      return { ...rows[0], big: 2n ** 62n, none: undefined };
    });
    for (const call of [row, row, row, () => cache.bypass(row)]) {
      const value = await call();
      assert.deepEqual(value, expected);
      value.bytes.fill(7);
    }
    assert.deepEqual([cache.stats.miss, cache.stats.hit, cache.stats.bypass], [1, 2, 1]);
  });

  it('that are unknown or damaged are misses, and are replaced', async (t) => {
    const { redis, nameOf, stored, title } = await fixture(t);
    for (const junk of ['', 'cm2j"x"', 'cm1j"x', '[', Buffer.from('cm1p\x80\x05\xff', 'latin1')]) {
      await redis.set(nameOf('title:1'), junk);
      assert.equal(await title(1), 'one');
      assert.equal(await stored('title:1'), 'cm1j"one"');
    }
    await redis.hset(nameOf('title:2'), 'a', 'b');
    assert.equal(await title(2), 'two');
    assert.equal(await stored('title:2'), 'cm1j"two"');
  });

  it('are replaced only if they are still there', async (t) => {
    const link = await relay(t);
    const { cache, redis, nameOf, title } = await fixture(t, { redis: link.url });
    await redis.set(nameOf('title:1'), 'junk');
    link.commands().hold();
    const call = title(1);
    await waitFor(() => link.commands().holds('junk'));
    await redis.set(nameOf('title:1'), 'cm1j"theirs"');
    link.commands().letGo();
    assert.deepEqual([await call, cache.stats.miss], ['theirs', 0]);
  });

  it('that are lazy are returned as they are, and not cached', async (t) => {
    const { cache, readTitle, stored, warned } = await fixture(t);
    const titles = cache.cached(async function* titles() {
      yield readTitle(1);
    });
    assert.deepEqual(await (await titles()).next(), { value: 'one', done: false });
    assert.equal(await stored(titles.key()), null);
    await warned(/titles is not cached.*iterator/);
  });

  it('that read the clock need a ttl, and fall with it', async (t) => {
    const { cache, value, stored, warned, redis, nameOf } = await fixture(t);
    const now = () => value('SELECT clock_timestamp()::text');
    for (let i = 0; i < 3; i++) await cache.remember(`now:${i}`, now);
    await warned(/now is not cached.*refused.*ttl/);
    const first = await cache.remember('long', now, { ttlMs: 600_000 });
    assert.equal(await cache.remember('long', now), first);
    assert.ok((await redis.pttl(nameOf('long'))) > 0);
    await cache.remember('short', now, { ttlMs: 100 });
    await waitFor(async () => (await stored('short')) === null);
  });
});

describe('keys', () => {
  it('differ with the arguments, the version and what the value varies by', async (t) => {
    const { cache, pool, title } = await fixture(t);
    const long = 'x'.repeat(5000);
    const inputs = [
      [],
      [1],
      ['1'],
      [1n],
      [[1]],
      [1, 2],
      ['1,2'],
      [null],
      [undefined],
      [new Date(0)],
      [long],
      [long, 1],
    ];
    inputs.push([new Date(0).toJSON()], [{ a: 1, b: 2 }], [{ b: 2, a: 1 }], ['\ud800'], ['\ud801'], [pool], ['db']);
    assert.equal(new Set(inputs.map((args) => title.key(...args))).size, inputs.length);
    let tenant = 'a';
    const varied = cache.cached((id) => id, { name: 'v', version: 2, vary: () => tenant });
    assert.equal(varied.key(1), 'v:1:v=2:by="a"');
    tenant = 'b';
    assert.equal(varied.key(1), 'v:1:v=2:by="b"');
    assert.equal(cache.cached((id) => id, { name: 'k', key: (id) => `post:${id}` }).key(1), 'post:1');
  });

  it('are the same in another process', async (t) => {
    const { cache } = await fixture(t);
    const args = [{ a: [1] }, 'é'.repeat(300)];
    assert.equal(await (await worker(t)).ask('key', ...args), cache.cached(function slow() {}).key(...args));
  });

  it('stay text in SQL and in Redis', async (t) => {
    const { cache, readTitle, stored } = await fixture(t);
    const key = `it's \\' $1 {é😀}*;--`;
    const inner = () => cache.remember(key, () => readTitle(1));
    await inner();
    await cache.remember('outer', inner);
    assert.deepEqual([await stored(key), await stored('outer')], ['cm1j"one"', 'cm1j"one"']);
    await write(`UPDATE posts SET title = 'new'`);
    assert.deepEqual([await stored(key), await stored('outer')], [null, null]);
  });

  it('refuse what has no stable form, by name', async (t) => {
    const { cache, title } = await fixture(t);
    await assert.rejects(title(1, { on: [() => {}] }), /title: argument 2 at \.on\[0\] is a function/);
    await assert.rejects(title(new (class User {})()), /argument 1 is an instance of User without a cacheKey/);
    for (const key of ['', 'a\0', '\ud800', 'é'.repeat(2049), 7])
      await assert.rejects(cache.remember(key, Date.now), KeyError);
  });

  it('are not filled from arguments that changed after the call', async (t) => {
    const { cache, readTitle, stored, warned } = await fixture(t);
    const find = cache.cached(({ id }) => readTitle(id), { name: 'find' });
    const filter = { id: 1 };
    const call = find(filter);
    filter.id = 2;
    await call;
    assert.equal(await stored(find.key({ id: 1 })), null);
    await warned(/arguments were changed/);
  });

  it('of a method hold its class and its instance', async (t) => {
    const { cache, readTitle } = await fixture(t);
    class Post {
      constructor(id, mark) {
        Object.assign(this, { id, mark });
      }
      cacheKey() {
        return [this.id, this.mark];
      }
      async heading() {
        return (await readTitle(this.id)) + this.mark;
      }
    }
    class Loud extends Post {
      async heading() {
        return (await super.heading()).toUpperCase();
      }
    }
    for (const { prototype } of [Post, Loud]) {
      prototype.heading = cache.method()(prototype.heading, { kind: 'method', name: 'heading' });
    }
    const posts = [new Loud(1, '!'), new Post(1, '!'), new Post(1, '?'), new Post(1, '?')];
    for (const [i, heading] of ['ONE!', 'one!', 'one?', 'one?'].entries())
      assert.equal(await posts[i].heading(), heading);
    assert.deepEqual([cache.stats.miss, cache.stats.hit], [4, 1]);
  });

  it('can be invalidated', async (t) => {
    const { stored, title } = await fixture(t);
    await title.getMany([[1], [2]]);
    assert.equal(await title.invalidate(1), true);
    assert.deepEqual([await stored(title.key(1)), await stored(title.key(2))], [null, 'cm1j"two"']);
  });
});

describe('a bare scope', () => {
  it('gives the verdict, and its key falls like any other', async (t) => {
    const { cache, redis, nameOf, readTitle, stored, value } = await fixture(t);
    const fill = async () => redis.set(nameOf('mine'), await readTitle(1));
    assert.deepEqual(await cache.scope('mine', fill), { value: 'OK', admitted: true });
    await sync();
    assert.equal(await stored('mine'), 'one');
    await write(`UPDATE posts SET title = 'new'`);
    assert.equal(await stored('mine'), null);
    const { admitted, refusal } = await cache.scope('dice', () => value('SELECT random()'));
    assert.equal(admitted, false);
    assert.match(refusal, /ttl/);
  });
});

describe('options', () => {
  it('are checked', async (t) => {
    const { cache, pool } = await fixture(t);
    const make = (options) => () => new Cachematic({ pool, redis: servers.redis, ...options });
    assert.throws(make({ pool: {} }), /pool must be a Pool/);
    assert.throws(make({ timeoutMs: 0 }), /timeoutMs must be a whole number/);
    assert.throws(make({ mode: 'on' }), /mode must be one of/);
    assert.throws(make({ tls: {} }), /rediss/);
    assert.throws(() => cache.cached(function f() {}, { ttl: 5 }), /unknown option ttl;/);
    assert.throws(() => cache.cached(function f() {}, { audit: 2 }), /audit must be a share/);
    assert.throws(() => cache.cached(() => 1), /needs a name/);
    assert.throws(() => cache.cached(function title() {}), /name title is taken/);
  });
});
