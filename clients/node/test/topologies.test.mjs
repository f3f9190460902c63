import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { after, describe, it } from 'node:test';
import { Redis } from 'ioredis';
import { servers, sql, waitFor } from './support.mjs';
import { fixtureOn, restoreRedis, tls } from './topologies.mjs';

async function cachesAndDrops({ cache, client, readTitle, url }) {
  const keys = ['a', 'b', 'c', '{a}', 'x{}y', '}{é'];
  const read = (from) => Promise.all(keys.map((key) => from.remember(key, () => readTitle(1))));
  await read(cache);
  await read(cache);
  assert.deepEqual([cache.stats.miss, cache.stats.hit], [keys.length, keys.length]);
  const near = await client({ local: true });
  await waitFor(async () => (await near.title.getMany([[1], [2], [3]]), near.cache.stats.local), url);
  await sql(`UPDATE posts SET title = 'announced' WHERE id = 2`);
  await waitFor(async () => (await near.title(2)) === 'announced');
  await sql(`UPDATE posts SET title = 'new'`);
  assert.ok(await near.cache.sync({ timeoutMs: 60_000 }));
  assert.deepEqual(await near.title.getMany([[1], [2], [3]]), ['new', 'new', 'new']);
  assert.deepEqual(new Set(await read(cache)), new Set(['new']));
}

describe('other kinds of Redis', () => {
  after(restoreRedis);

  it('a Unix socket', async (t) => cachesAndDrops(await fixtureOn(t, ['unix'])));
  it('Sentinel over TLS', async (t) => cachesAndDrops(await fixtureOn(t, ['sentinel', true])));
  it('Cluster over TLS', async (t) => cachesAndDrops(await fixtureOn(t, ['cluster', true])));

  it('TLS, which verifies the certificate and the host name', async (t) => {
    const parts = await fixtureOn(t, ['single', true]);
    await cachesAndDrops(parts);
    for (const [options, cause] of [
      [{ tls: { ...tls, ca: readFileSync(servers.files.other) } }, /certificate/],
      [{ tls: { ...tls, ca: undefined } }, /certificate/],
      [{ redis: parts.url.replace('127.0.0.1', 'localhost'), tls: { ...tls, family: 4 } }, /does not match/],
    ]) {
      const { cache, title, warned } = await parts.client({ ...options, ready: false });
      assert.deepEqual([await title(1), cache.stats.bypass], ['new', 1]);
      await warned(cause);
    }
  });

  it('a user with only the rights that the manual lists', async (t) => {
    const parts = await fixtureOn(t, ['single', false]);
    const admin = new Redis(parts.url);
    const manual = readFileSync(new URL('../../../docs/node.md', import.meta.url), 'utf8');
    await admin.acl('SETUSER', .../^ACL SETUSER (.*)$/m.exec(manual)[1].split(' '));
    admin.disconnect();
    const redis = parts.url.replace(':p%40ss', 'app:secret');
    const client = (options) => parts.client({ ...options, redis });
    await cachesAndDrops({ ...(await client()), client });
  });
});
