import { describe, it } from 'node:test';
import { Redis } from 'ioredis';
import { slotOf } from '../dist/redis/slots.js';
import { storm } from './storm.mjs';
import { control, servers, sleep, sync, waitFor } from './support.mjs';
import { fixtureOn } from './topologies.mjs';

const SHORT = { timeoutMs: 500, leaseMs: 2000 };

async function stormThrough(parts, fault) {
  const clients = [parts, await parts.client({ local: true })];
  const until = async () => {
    await waitFor(() => clients.every(({ cache }) => cache.stats.hit > 10));
    await fault();
    await sync();
    const hits = clients.map(({ cache }) => cache.stats.hit);
    await waitFor(() => clients.every(({ cache }, i) => cache.stats.hit > hits[i] + 100));
  };
  await storm(clients, { writes: 20, until });
  // Every shard is in use again.
  for (const { cache, readTitle } of clients) {
    await waitFor(async () => {
      const before = cache.stats.bypass;
      for (let i = 0; i < 30; i++) await cache.remember(`spread:${i}`, () => readTitle(1));
      return cache.stats.bypass === before;
    });
  }
}

async function moveSlot(nodes, slot) {
  const ids = await Promise.all(nodes.map((node) => node.cluster('MYID')));
  const owner = (await nodes[0].cluster('SLOTS')).find(([low, high]) => low <= slot && slot <= high)[2][2];
  const [from, to] = [ids.indexOf(owner), (ids.indexOf(owner) + 1) % nodes.length];
  await nodes[to].cluster('SETSLOT', slot, 'IMPORTING', ids[from]);
  await nodes[from].cluster('SETSLOT', slot, 'MIGRATING', ids[to]);
  for (let keys; (keys = await nodes[from].cluster('GETKEYSINSLOT', slot, 1)).length > 0; await sleep(100)) {
    await nodes[from].migrate('127.0.0.1', nodes[to].options.port, '', 0, 10_000, 'REPLACE', 'KEYS', ...keys);
  }
  for (const node of new Set([nodes[to], ...nodes])) await node.cluster('SETSLOT', slot, 'NODE', ids[to]);
}

describe('a storm finds nothing stale', () => {
  it('while a cluster is resharded and loses a primary', async (t) => {
    const parts = await fixtureOn(t, ['cluster', false, true], SHORT);
    await stormThrough(parts, async () => {
      const nodes = parts.url.match(/127\.0\.0\.1:\d+/g).map((address) => new Redis(`redis://${address}`));
      for (const key of ['title:1', 'title:2', 'all:']) await moveSlot(nodes, slotOf(`${servers.namespace}:${key}`));
      for (const node of nodes) node.disconnect();
      await control('stop_primary');
    });
  });

  it('while Sentinel promotes a replica', async (t) => {
    await stormThrough(await fixtureOn(t, ['sentinel', false], SHORT), () => control('stop_primary'));
  });
});
