import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { relay } from './relay.mjs';
import { control, fixture, sql, subscribed, sync, waitFor, write } from './support.mjs';

describe('the in-process tier', () => {
  async function warm(t, options) {
    const link = await relay(t);
    const parts = await fixture(t, { local: true, redis: link.url, ...options });
    await subscribed(parts.cache);
    const isLocal = async (id) => {
      const before = parts.cache.stats.local;
      await parts.title(id);
      return parts.cache.stats.local > before;
    };
    await waitFor(() => isLocal(1));
    return { ...parts, link, isLocal };
  }

  it('answers without Redis, until the drop is announced', async (t) => {
    const { link, title } = await warm(t);
    link.commands().sent.length = 0;
    assert.equal(await title(1), 'one');
    assert.ok(!link.commands().sent.join().includes('mget'));
    await sql(`UPDATE posts SET title = 'new'`);
    await waitFor(async () => (await title(1)) === 'new');
  });

  it('is drained by sync()', async (t) => {
    const { cache, link, title } = await warm(t);
    link.subscriber().hold();
    await write(`UPDATE posts SET title = 'new'`);
    const after = cache.sync().then(() => title(1));
    await sync();
    await sync();
    link.subscriber().letGo();
    assert.equal(await after, 'new');
  });

  it('keeps no value whose drop overtook the answer from Redis', async (t) => {
    const { cache, link, title, isLocal } = await warm(t);
    await title(2);
    link.commands().hold();
    const slowRead = title(2);
    await waitFor(() => link.commands().holds('two'));
    await sql(`UPDATE posts SET title = 'new' WHERE id = 2`);
    assert.ok(await cache.sync({ timeoutMs: 60_000 }));
    link.commands().letGo();
    assert.deepEqual([await slowRead, await title(2)], ['two', 'new']);
    assert.ok(await isLocal(1));
  });

  it('is not used inside a scope', async (t) => {
    const { cache, link, stored, title } = await warm(t);
    link.subscriber().hold();
    await write(`UPDATE posts SET title = 'new'`);
    assert.equal(await cache.remember('page', () => title(1)), 'new');
    assert.equal(await stored('page'), 'cm1j"new"');
    link.subscriber().letGo();
  });

  it('is emptied by a lost message, a lost connection and a flush', async (t) => {
    const { cache, link, title, isLocal } = await warm(t);
    link.subscriber().hold();
    await write(`UPDATE posts SET title = 'gap'`);
    await waitFor(() => link.subscriber().holds('title:1'));
    const message = /\*3\r\n\$7\r\nmessage\r\n(?:.*\r\n){3}.*title:1.*\r\n/g;
    link.subscriber().letGo((data) => data.toString().replace(message, ''));
    await waitFor(async () => (await title(1)) === 'gap');

    await waitFor(() => isLocal(1));
    link.subscriber().hold();
    await write(`UPDATE posts SET title = 'cut'`);
    link.subscriber().cut();
    await cache.sync();
    assert.equal(await title(1), 'cut');

    await waitFor(() => isLocal(1));
    await sql('SELECT cachematic.flush()');
    await cache.sync();
    assert.equal(await isLocal(1), false);
  });

  it('is not served after silence for max_staleness', async (t) => {
    await control('settings', { 'cachematic.max_staleness': '1s' });
    t.after(() => control('settings', { 'cachematic.max_staleness': null }));
    const { link, title } = await warm(t);
    const silent = link.subscriber();
    silent.hold();
    await write(`UPDATE posts SET title = 'new'`);
    await waitFor(async () => (await title(1)) === 'new');
    silent.cut();
  });

  for (const local of [{ maxEntries: 2 }, { maxBytes: 40 }]) {
    it(`keeps the most recently used within ${Object.keys(local)}`, async (t) => {
      const { isLocal } = await warm(t, { local });
      for (const id of [2, 2, 1, 3, 3]) await isLocal(id);
      assert.deepEqual([await isLocal(1), await isLocal(3), await isLocal(2)], [true, true, false]);
    });
  }
});
