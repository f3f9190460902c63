/**
 * Computes hot entries again once they are dropped. Meanwhile they are misses like any other.
 * A flush starts nothing: after one, the database has enough to do.
 */
import { AsyncResource } from 'node:async_hooks';
import type { Call } from './call';
import { detached } from './context';
import type { Channel, Listener } from './redis/channel';
import { ignore } from './timers';

const MAX_CANDIDATES = 1000;

interface Candidate {
  readonly call: Call;
  /** The context of the call, in which the application may keep its tenant or role. */
  readonly origin: AsyncResource;
  /** Since the last drop, so that an entry that has gone cold is not kept up for ever. */
  hits: number;
  /** Unknown until this process has computed the value. */
  ms: number | undefined;
}

export class Refresher implements Listener {
  private readonly candidates = new Map<string, Candidate>();
  private readonly due = new Set<Candidate>();
  private working: Promise<void> | undefined;
  private listening = false;

  constructor(
    private readonly channel: Channel,
    private readonly refill: (call: Call) => Promise<void>,
  ) {}

  listen(): void {
    if (!this.listening) this.channel.open(this);
    this.listening = true;
  }

  hit(call: Call): void {
    const candidate = this.candidate(call);
    if (candidate) candidate.hits++;
  }

  computed(call: Call, ms: number): void {
    const candidate = this.candidate(call);
    if (candidate) candidate.ms = ms;
  }

  dropped(key: string): void {
    const candidate = this.candidates.get(key);
    const rule = candidate?.call.policy.refresh;
    if (!candidate || !rule) return;
    const worthwhile = candidate.hits >= rule.minHits && (candidate.ms ?? Infinity) >= rule.minMs;
    candidate.hits = 0;
    if (!worthwhile) return;
    this.due.add(candidate);
    this.working ??= this.work().finally(() => (this.working = undefined));
  }

  async close(): Promise<void> {
    this.candidates.clear();
    this.due.clear();
    await this.working;
  }

  private candidate(call: Call): Candidate | undefined {
    if (call.client) return undefined;
    this.listen();
    const { candidates } = this;
    const candidate = candidates.get(call.key) ?? {
      call,
      origin: new AsyncResource('cachematic'),
      hits: 0,
      ms: undefined,
    };
    candidates.delete(call.key);
    candidates.set(call.key, candidate);
    if (candidates.size > MAX_CANDIDATES) candidates.delete(candidates.keys().next().value as string);
    return candidate;
  }

  /** One at a time, so that it takes one connection at most. */
  private async work(): Promise<void> {
    for (const candidate of this.due) {
      this.due.delete(candidate);
      const { call, origin } = candidate;
      const refill = async (): Promise<void> => {
        if (call.matchesKey()) await this.refill(call);
        else this.candidates.delete(call.key);
      };
      await origin.runInAsyncScope(() => detached(refill)).catch(ignore);
    }
  }
}
