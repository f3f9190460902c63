/** A miss: one caller takes the lease and computes in a scope, and the others wait for its value. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { Call } from './call';
import { currentContext, openScope } from './context';
import type { Lookup } from './lookup';
import { Scope } from './postgres/scope';
import type { Server } from './postgres/server';
import type { Found, Store } from './redis/store';
import { ignore, within } from './timers';
import { asLease, decode, decodeMaintained, encode, newLease, NO_VALUE } from './values';
import type { Warnings } from './warnings';

/** A caller waits for this many holders of a lease in turn, and then computes for itself. */
const MAX_HOLDERS = 3;
/** A caller that holds a connection waits no longer than this, since the holder of the lease may need it. */
const CONNECTED_PATIENCE_MS = 1000;
const MAX_POLL_MS = 50;
/** After this many values in a row were not stored, a function counts as one that cannot be cached. */
const HOPELESS = 3;
const MAX_NAMES = 1000;

export type Filled =
  | { readonly outcome: 'hit'; readonly value: unknown; readonly stored: Buffer }
  | { readonly outcome: 'miss'; readonly value: unknown; readonly stored: Buffer | undefined; readonly ms: number }
  | { readonly outcome: 'bypass' };

const BYPASS: Filled = { outcome: 'bypass' };

interface Flight {
  readonly lease: string;
  readonly landed: Promise<unknown>;
}

export class Filler {
  /** Keys for which a call in this process is queueing for a connection or computing. */
  private readonly flights = new Map<string, Flight>();
  private readonly failures = new Map<string, number>();

  constructor(
    private readonly server: Server,
    private readonly store: Store,
    private readonly lookup: Lookup,
    private readonly warnings: Warnings,
    private readonly maxValueBytes: number,
  ) {}

  /**
   * Goes on from a lookup that found no value. A waiter reads Redis again rather than share the holder's result: that
   * may be older than a write which the waiter has already synced.
   */
  async fill(call: Call, first: Buffer | null): Promise<Filled> {
    const { key, policy } = call;
    const connected = call.client !== undefined || openScope(currentContext()) !== undefined;
    const patience = connected ? Math.min(policy.leaseMs, CONNECTED_PATIENCE_MS) : policy.leaseMs;
    const holders = new Set<string>();
    let deadline = 0;
    let found: Found = first;
    for (let round = 0, attempts = 0; attempts <= MAX_HOLDERS; round++) {
      if (found && decodeMaintained(found) !== NO_VALUE) {
        this.warn(policy.name, `its key ${key} holds a maintained value`);
        return BYPASS;
      }
      const flight = connected ? undefined : this.flights.get(key);
      const holder = asLease(found) ?? flight?.lease;
      if (holder === undefined) {
        attempts++;
        const filled = await (connected ? this.attempt(call, newLease(), found) : this.lead(call, found));
        if (filled) return filled;
      } else {
        if (!holders.has(holder)) deadline = performance.now() + patience;
        holders.add(holder);
        const left = deadline - performance.now();
        if (left < 0 || holders.size > MAX_HOLDERS || (this.failures.get(policy.name) ?? 0) >= HOPELESS) return BYPASS;
        await (flight?.lease === holder
          ? within(left + 1, flight.landed).catch(ignore)
          : sleep(Math.min(2 + 3 * round, MAX_POLL_MS)));
      }
      [found] = await this.lookup.fetch([key]);
      if (found === undefined) return BYPASS;
      const value = found ? decode(found) : NO_VALUE;
      if (found && value !== NO_VALUE) return { outcome: 'hit', value, stored: found };
    }
    return BYPASS;
  }

  private lead(call: Call, found: Buffer | null): Promise<Filled | undefined> {
    const lease = newLease();
    const filled = this.attempt(call, lease, found).finally(() => this.flights.delete(call.key));
    this.flights.set(call.key, { lease, landed: filled.catch(ignore) });
    return filled;
  }

  /** Gives nothing if another caller took the lease first. */
  private async attempt(call: Call, lease: string, unreadable: Buffer | null): Promise<Filled | undefined> {
    // The connection comes before the lease, so that nobody waits for a holder that is itself waiting for one.
    const scope = await Scope.reserve(this.server, openScope(currentContext()), call.client).catch(ignore);
    if (!scope) return BYPASS;
    try {
      const name = `${this.server.settings?.namespace}:${call.key}`;
      const claimed = await this.store.claim(name, lease, call.policy.leaseMs, unreadable);
      if (claimed) return await this.compute(call, scope, name, lease);
      return claimed === undefined ? BYPASS : undefined;
    } finally {
      scope.leave();
    }
  }

  private async compute(call: Call, scope: Scope, name: string, lease: string): Promise<Filled> {
    const { key, policy } = call;
    let kept = false;
    try {
      await scope.begin({ key, name: policy.name, ttlMs: policy.ttlMs });
      if (name !== `${this.server.settings?.namespace}:${key}`) scope.session.abandon('the namespace changed');
      const keyed = call.matchesKey();
      const startedAt = performance.now();
      const result = await scope.run(() => call.compute());
      const ms = performance.now() - startedAt;
      const encoded = encode(result, this.maxValueBytes);
      const refusal = await scope.end();
      if (typeof encoded === 'string') {
        this.note(policy.name, encoded, true);
        return { outcome: 'miss', value: result, stored: undefined, ms };
      }
      if (refusal !== undefined) {
        // One refusal is routine: a write overtook the scope.
        this.note(policy.name, refusal, false);
      } else if (!keyed) {
        this.note(policy.name, 'its arguments were changed after it was called', true);
      } else if (!scope.hasRead && policy.ttlMs === undefined) {
        this.note(
          policy.name,
          'it ran no query through the pool, so nothing would drop it; set ttlMs if that is so',
          false,
        );
      } else {
        kept = await this.store.fulfil(name, lease, encoded, policy.ttlMs);
        if (kept) this.failures.delete(policy.name);
        else if (ms >= policy.leaseMs) this.note(policy.name, `it took ${Math.round(ms)} ms; raise leaseMs`, true);
      }
      return { outcome: 'miss', value: decode(encoded), stored: encoded, ms };
    } finally {
      if (!kept) await this.store.release(name, lease);
    }
  }

  /** Counts a value that was not stored. */
  private note(name: string, reason: string, warnAtOnce: boolean): void {
    const failures = (this.failures.get(name) ?? 0) + 1;
    if (this.failures.size >= MAX_NAMES) this.failures.clear();
    this.failures.set(name, failures);
    if (warnAtOnce || failures >= HOPELESS) this.warn(name, reason);
  }

  private warn(name: string, reason: string): void {
    this.warnings.raise(`function ${name}`, `${name} is not cached, as ${reason}`);
  }
}
