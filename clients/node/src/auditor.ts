/** Computes a sample of hits again in the background, and counts those that no write explains. */
import { isDeepStrictEqual } from 'node:util';
import type { Call } from './call';
import { runIn } from './context';
import type { Lookup } from './lookup';
import type { Server } from './postgres/server';
import type { Channel } from './redis/channel';
import { ignore } from './timers';
import { decode, encode, NO_VALUE } from './values';

const MAX_RUNNING = 2;
const SYNC_TIMEOUT_MS = 5000;

export class Auditor {
  private readonly running = new Set<Promise<void>>();

  constructor(
    private readonly server: Server,
    private readonly lookup: Lookup,
    private readonly channel: Channel,
  ) {}

  /** Calls `conclude` later, unless a write or a failure spoils the audit. */
  sample(call: Call, conclude: (mismatch: boolean) => Promise<void>): void {
    const { audit, ttlMs } = call.policy;
    // A value with a ttl is allowed to differ, and a caller's connection is not ours to use later.
    if (Math.random() >= audit || this.running.size >= MAX_RUNNING || ttlMs !== undefined || call.client) return;
    this.channel.open();
    const done: Promise<void> = runIn({ bypass: true }, () => this.mismatches(call))
      .then((mismatch) => (mismatch === undefined ? undefined : conclude(mismatch)))
      .catch(ignore)
      .finally(() => this.running.delete(done));
    this.running.add(done);
  }

  async close(): Promise<void> {
    await Promise.all(this.running);
  }

  private async mismatches(call: Call): Promise<boolean | undefined> {
    if (!this.channel.trusted) await this.channel.ready();
    const watch = this.channel.watch(call.key);
    try {
      const [stored] = await this.lookup.fetch([call.key]);
      const cached = stored ? decode(stored) : NO_VALUE;
      // Twice, since a write that is undone before it is rechecked drops nothing.
      for (let round = 0; round < 2; round++) {
        if (!stored || cached === NO_VALUE || !call.matchesKey()) return undefined;
        const fresh = encode(await call.compute(), Infinity);
        if (typeof fresh === 'string') return undefined;
        if (isDeepStrictEqual(decode(fresh), cached)) return false;
        // A write that the new value saw has dropped the entry by the end of a sync.
        if (!(await this.server.sync(SYNC_TIMEOUT_MS))) return undefined;
        await this.channel.catchUp();
        const [after] = await this.lookup.fetch([call.key]);
        if (!watch.intact || !after?.equals(stored)) return undefined;
      }
      return true;
    } finally {
      this.channel.unwatch(watch);
    }
  }
}
