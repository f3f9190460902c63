import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { storm } from './storm.mjs';
import { fixture, routes } from './support.mjs';

describe('a storm of readers and writers', () => {
  for (const [name, route] of Object.entries(routes)) {
    it(`finds nothing stale, ${name}`, async (t) => {
      const plain = await fixture(t, { route, max: 2 });
      const local = await plain.client({ local: true });
      const audited = await plain.client({ audit: 1 });
      await storm([plain, local, audited], { writes: Number(process.env.STORM_WRITES ?? 40) });
      assert.ok(local.cache.stats.local > 0 && audited.cache.stats.audits > 0);
      assert.equal(audited.cache.stats.mismatches, 0);
      t.diagnostic(JSON.stringify([plain, local, audited].map(({ cache }) => cache.stats)));
    });
  }
});
