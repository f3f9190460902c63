/** Answers a call: from the cache, by filling it, or by running the function, as its mode and its context allow. */
import type { Advice } from './advice';
import { Auditor } from './auditor';
import type { Call } from './call';
import { type Context, currentContext, openScope } from './context';
import type { Filler } from './filler';
import type { Lookup } from './lookup';
import type { Outcome } from './options';
import type { Scope } from './postgres/scope';
import type { Server } from './postgres/server';
import type { Channel } from './redis/channel';
import type { Found } from './redis/store';
import { Refresher } from './refresher';
import type { Reports, Subject } from './reports';
import { decode, encode, NO_VALUE } from './values';

export interface ReaderParts {
  readonly server: Server;
  readonly lookup: Lookup;
  readonly filler: Filler;
  readonly channel: Channel;
  readonly advice: Advice;
  readonly reports: Reports | undefined;
  readonly onCall: (outcome: Outcome, key: string) => void;
  readonly onAudit: (call: Call, mismatch: boolean) => Promise<void>;
}

/** Who asks, and since when. */
interface Caller {
  readonly context: Context | undefined;
  /** The scope that was open before Redis was asked. */
  readonly scope: Scope | undefined;
  startedAt: number;
}

function subjectOf({ key, policy }: Call, context: Context | undefined): Subject {
  return { key, name: policy.name, session: context?.session };
}

export class Reader {
  readonly refresher: Refresher;
  private readonly auditor: Auditor;

  constructor(private readonly parts: ReaderParts) {
    this.auditor = new Auditor(parts.server, parts.lookup, parts.channel);
    this.refresher = new Refresher(parts.channel, (call) => this.refill(call));
  }

  async get(call: Call): Promise<unknown> {
    const { lookup } = this.parts;
    const context = currentContext();
    const caller = { context, scope: openScope(context), startedAt: 0 };
    if (caller.scope) caller.scope.pending++;
    try {
      if (!this.caches(call)) return await this.observe(call, context);
      const permitted = lookup.permits(context, call.client);
      if (permitted !== true && !(await permitted)) return await this.bypass(call);
      caller.startedAt = performance.now();
      let value = this.serve(call, caller, lookup.nearby(call.key, context), 'local');
      if (value !== NO_VALUE) return value;
      const [found] = await lookup.fetch([call.key]);
      value = this.serve(call, caller, found, 'hit');
      return value === NO_VALUE ? await this.miss(call, caller, found) : value;
    } finally {
      if (caller.scope) caller.scope.pending--;
    }
  }

  /** The calls are of one function. All are looked up in one round trip. */
  async getMany(calls: readonly Call[]): Promise<unknown[]> {
    const { lookup } = this.parts;
    const [first] = calls;
    if (!first || !this.caches(first) || calls.some((call) => call.client !== first.client)) {
      return Promise.all(calls.map((call) => this.get(call)));
    }
    const context = currentContext();
    const caller = { context, scope: openScope(context), startedAt: 0 };
    if (caller.scope) caller.scope.pending++;
    try {
      if (!(await lookup.permits(context, first.client)))
        return await Promise.all(calls.map((call) => this.bypass(call)));
      const startedAt = (caller.startedAt = performance.now());
      const values = calls.map((call) => this.serve(call, caller, lookup.nearby(call.key, context), 'local'));
      const keys = [...new Set(calls.filter((_, i) => values[i] === NO_VALUE).map((call) => call.key))];
      const fetched = keys.length > 0 ? await lookup.fetch(keys) : [];
      const found = new Map(keys.map((key, i) => [key, fetched[i]]));
      const share = (performance.now() - startedAt) / calls.length;
      return await Promise.all(
        calls.map((call, i) => {
          if (values[i] !== NO_VALUE) return values[i];
          caller.startedAt = performance.now() - share;
          const value = this.serve(call, caller, found.get(call.key), 'hit');
          return value === NO_VALUE ? this.miss(call, caller, found.get(call.key)) : value;
        }),
      );
    } finally {
      if (caller.scope) caller.scope.pending--;
    }
  }

  async close(): Promise<void> {
    await Promise.all([this.auditor.close(), this.refresher.close()]);
  }

  private caches({ policy }: Call): boolean {
    return policy.mode === 'cache' || (policy.mode === 'auto' && this.parts.advice.favours(policy.name));
  }

  private serve(call: Call, caller: Caller, stored: Found, outcome: 'local' | 'hit'): unknown {
    const value = stored ? decode(stored) : NO_VALUE;
    if (stored && value !== NO_VALUE) this.noteHit(call, caller, stored, outcome);
    return value;
  }

  private noteHit(call: Call, { context, scope, startedAt }: Caller, stored: Buffer, outcome: Outcome): void {
    const { reports, onCall, onAudit } = this.parts;
    const subject = subjectOf(call, context);
    scope?.dependOn(call.key);
    reports?.hit(subject, performance.now() - startedAt, stored);
    if (call.policy.refresh) this.refresher.hit(call);
    if (call.policy.audit > 0) {
      this.auditor.sample(call, (mismatch) => {
        reports?.audit(subject, mismatch);
        return onAudit(call, mismatch);
      });
    }
    onCall(outcome, call.key);
  }

  private async miss(call: Call, caller: Caller, found: Found): Promise<unknown> {
    const filled = found === undefined ? undefined : await this.parts.filler.fill(call, found);
    if (!filled || filled.outcome === 'bypass') return this.bypass(call);
    if (filled.outcome === 'hit') {
      this.noteHit(call, caller, filled.stored, 'hit');
    } else {
      this.parts.reports?.miss(subjectOf(call, caller.context), filled.ms, filled.stored);
      if (call.policy.refresh) this.refresher.computed(call, filled.ms);
      this.parts.onCall('miss', call.key);
    }
    return filled.value;
  }

  /** If a scope is open, it records what the function reads. */
  private async bypass(call: Call): Promise<unknown> {
    this.parts.onCall('bypass', call.key);
    return await call.compute();
  }

  private async observe(call: Call, context: Context | undefined): Promise<unknown> {
    const startedAt = performance.now();
    const value = await this.bypass(call);
    const ms = performance.now() - startedAt;
    const { reports } = this.parts;
    if (reports && call.policy.mode !== 'off' && !context?.bypass) {
      const encoded = encode(value, Infinity);
      // Figures for a value that cannot be stored would earn it the advice to cache it.
      if (typeof encoded !== 'string') reports.miss(subjectOf(call, context), ms, encoded);
    }
    return value;
  }

  private async refill(call: Call): Promise<void> {
    if (!this.caches(call)) return;
    const [found] = await this.parts.lookup.fetch([call.key]);
    if (found !== null) return;
    const filled = await this.parts.filler.fill(call, found);
    if (filled.outcome !== 'miss') return;
    this.parts.reports?.miss(subjectOf(call, undefined), filled.ms, filled.stored);
    this.refresher.computed(call, filled.ms);
  }
}
