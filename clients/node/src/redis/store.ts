/**
 * The Redis side of the lease recipe. No method rejects. Once a shard has failed, no caller waits for it again until
 * it has answered a probe.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import { Cluster, type Redis } from 'ioredis';
import { detached } from '../context';
import { ignore, Timeouts, within } from '../timers';
import { messageOf, type Warnings } from '../warnings';
import type { Connector } from './connector';
import { Heartbeats, slotOf } from './slots';

const PROBE_MS = 100;
/** A connection that is silent for this many timeouts is replaced. */
const PATIENCE_IN_TIMEOUTS = 8;
/** Trouble that returns sooner than this is the same trouble, and gets no new warning. */
const CALM_MS = 2000;

/** Takes the lease if the key is free, is no string, or still holds the unreadable value in ARGV[3]. */
const CLAIM = `
local found = redis.pcall('GET', KEYS[1])
if type(found) == 'string' and found ~= ARGV[3] then return 0 end
redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
return 1`;

/** If the lease still stands, puts the value in ARGV[2] in its place, or without one removes it. */
const SETTLE = `
if redis.pcall('GET', KEYS[1]) ~= ARGV[1] then return 0 end
if ARGV[3] then redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3])
elseif ARGV[2] then redis.call('SET', KEYS[1], ARGV[2])
else redis.call('UNLINK', KEYS[1]) end
return 1`;

/** What an entry's key holds. Undefined if that cannot be known, or cannot be trusted for want of a heartbeat. */
export type Found = Buffer | null | undefined;

export function isReply(error: unknown): error is Error {
  return error instanceof Error && error.name === 'ReplyError';
}

export class Store {
  private readonly redis: Redis | Cluster;
  private readonly failedShards = new Set<string>();
  private readonly timeouts: Timeouts;
  private heartbeats: Heartbeats | undefined;
  private connectionError: unknown;
  private troubledAt: number | undefined;
  private closed = false;

  constructor(
    private readonly connector: Connector,
    readonly timeoutMs: number,
    private readonly warnings: Warnings,
    private readonly onNoHeartbeat: () => void,
  ) {
    this.timeouts = new Timeouts(timeoutMs);
    this.redis = detached(() => connector.commands());
    this.redis.on(
      'error',
      (error: { lastNodeError?: unknown }) => (this.connectionError = error.lastNodeError ?? error),
    );
    this.redis.on('ready', () => (this.connectionError = undefined));
  }

  /** Some part of Redis is known not to answer. */
  get down(): boolean {
    return this.failedShards.size > 0;
  }

  /** One round trip: in a cluster, to each shard at the same time. The array may be cut short where Redis fails. */
  lookup(namespace: string, keys: readonly string[]): Promise<Found[]> {
    const names = keys.map((key) => `${namespace}:${key}`);
    if (!this.connector.clustered) return this.read(namespace, names);
    const heartbeats = this.heartbeats?.namespace === namespace ? this.heartbeats : new Heartbeats(namespace);
    this.heartbeats = heartbeats;
    return Promise.all(names.map(async (name) => (await this.read(heartbeats.in(slotOf(name)), [name]))[0]));
  }

  /** Whether the lease was taken; undefined if Redis failed. `unreadable` is the value that it may replace. */
  async claim(name: string, lease: string, ms: number, unreadable: Buffer | null): Promise<boolean | undefined> {
    if (!this.usable(name)) return undefined;
    const taken = await this.script(CLAIM, name, unreadable ? [lease, ms, unreadable] : [lease, ms]);
    // A claim that timed out may yet arrive.
    if (taken === undefined) await this.release(name, lease);
    return taken;
  }

  async fulfil(name: string, lease: string, value: Buffer, ttlMs: number | undefined): Promise<boolean> {
    if (!this.usable(name)) return false;
    return (await this.script(SETTLE, name, ttlMs === undefined ? [lease, value] : [lease, value, ttlMs])) === true;
  }

  async release(name: string, lease: string): Promise<void> {
    const released = this.script(SETTLE, name, [lease]);
    if (this.usable(name)) await released;
  }

  /** How long the heartbeat has left. Zero if it is absent or unknown. It raises no warning. */
  async heartbeatMs(namespace: string): Promise<number> {
    if (this.redis.status !== 'ready' || !this.usable(namespace)) return 0;
    return Math.max(0, await within(this.timeoutMs, this.redis.pttl(namespace)).catch(() => 0));
  }

  close(): void {
    this.closed = true;
    this.timeouts.unref();
    this.redis.disconnect();
  }

  private shardOf(name: string): string {
    return this.connector.clustered ? this.connector.shardOf(slotOf(name)) : '';
  }

  private usable(name: string): boolean {
    return !this.closed && (this.failedShards.size === 0 || !this.failedShards.has(this.shardOf(name)));
  }

  private read(heartbeat: string, names: string[]): Promise<Found[]> {
    if (!this.usable(heartbeat)) return Promise.resolve([]);
    return new Promise((resolve) => {
      const fail = (error: unknown): void => {
        // TRYAGAIN comes from a slot that is being moved, which is no failure of its shard.
        if (!messageOf(error).includes('TRYAGAIN')) this.failed(heartbeat, error);
        resolve([]);
      };
      const wait = this.timeouts.start(fail);
      this.redis.mgetBuffer([heartbeat, ...names]).then(
        (found) => this.timeouts.finish(wait) && resolve(this.vouchedFor(found)),
        (error) => this.timeouts.finish(wait) && fail(error),
      );
    });
  }

  /** Takes the heartbeat off the front of an answer. */
  private vouchedFor(found: Found[]): Found[] {
    if (found.shift() === null) {
      this.trouble('there is no heartbeat in Redis; see cachematic.status, and check that both use the same Redis');
      this.onNoHeartbeat();
      return [];
    }
    if (this.troubledAt !== undefined && !this.down && performance.now() > this.troubledAt + CALM_MS) {
      this.troubledAt = undefined;
      this.warnings.clear('down');
    }
    return found;
  }

  private async script(text: string, name: string, args: (string | number | Buffer)[]): Promise<boolean | undefined> {
    try {
      return (await within(this.timeoutMs, this.redis.eval(text, 1, name, ...args))) === 1;
    } catch (error) {
      // A Redis that is full, or whose ACL forbids scripts, still serves hits.
      if (isReply(error)) this.warnings.raise('refused', `Redis refuses to store values: ${error.message}`);
      else this.failed(name, error);
      return undefined;
    }
  }

  private failed(name: string, error: unknown): void {
    if (!this.usable(name)) return;
    this.trouble(`Redis is unavailable: ${messageOf(this.connectionError ?? error)}`);
    const shard = this.shardOf(name);
    this.failedShards.add(shard);
    void detached(() => this.awaitAnswer(name)).then(() => this.failedShards.delete(shard));
  }

  private async awaitAnswer(name: string): Promise<void> {
    const patience = PATIENCE_IN_TIMEOUTS * this.timeoutMs;
    for (let patientUntil = performance.now() + patience; !this.closed;) {
      await sleep(PROBE_MS, undefined, { ref: false });
      if (this.closed) return;
      // ioredis gives up for good if Sentinel announces a promotion while it is connecting.
      if (this.redis.status === 'end') this.redis.connect().catch(ignore);
      if (this.redis.status === 'ready') {
        if ((await within(this.timeoutMs, this.redis.pttl(name)).catch(ignore)) !== undefined) return;
      }
      if (performance.now() < patientUntil) continue;
      patientUntil = performance.now() + patience;
      this.reconnect(this.shardOf(name));
    }
  }

  /** A peer that vanished without a word leaves a connection that looks sound. */
  private reconnect(shard: string): void {
    if (this.closed) return;
    if (this.redis instanceof Cluster) {
      const nodes = this.redis.nodes().filter(({ options }) => `${options.host}:${options.port}` === shard);
      for (const node of nodes) node.disconnect();
    } else if (this.redis.status === 'ready' || this.redis.status === 'connect') {
      this.redis.disconnect(true);
    }
  }

  private trouble(cause: string): void {
    this.troubledAt = performance.now();
    this.warnings.raise('down', `functions run uncached for now, as ${cause}`);
  }
}
