/**
 * The subscription to drops.
 *
 * A value read from Redis and the message that drops it arrive on different connections, in either order. So a reader
 * takes a watch before it sends its read; if the watch is intact afterwards, any drop of that value is still to come.
 */
import type { Redis } from 'ioredis';
import { detached } from '../context';
import type { Server } from '../postgres/server';
import { Periodic, within } from '../timers';
import type { Warnings } from '../warnings';
import type { Connector } from './connector';
import { isReply, type Store } from './store';

const TICK_MS = 250;

export interface Listener {
  dropped(key: string): void;
  /** Any entry may have been dropped. */
  reset?(): void;
}

export interface Watch {
  readonly key: string;
  intact: boolean;
}

interface Message {
  seq?: unknown;
  keys?: unknown;
  flush?: unknown;
}

function parseMessage(text: string): Message {
  try {
    return (JSON.parse(text) as Message | null) ?? {};
  } catch {
    return {};
  }
}

export class Channel {
  private readonly listeners: Listener[] = [];
  private readonly watches = new Map<string, Set<Watch>>();
  private ticker: Periodic | undefined;
  private subscriber: Redis | undefined;
  private namespace: string | undefined;
  private seq: unknown;
  private silentAt = 0;
  private heartbeatEndsAt = 0;
  private closed = false;

  constructor(
    private readonly connector: Connector,
    private readonly store: Store,
    private readonly server: Server,
    private readonly warnings: Warnings,
  ) {}

  /** Whether a value that has not been announced as dropped is within `max_staleness`. */
  get trusted(): boolean {
    const now = performance.now();
    return now < this.silentAt && now < this.heartbeatEndsAt;
  }

  /** The channel costs a connection, so it is opened only for those who need it. */
  open(listener?: Listener): void {
    if (listener) this.listeners.push(listener);
    if (!this.closed) this.ticker ??= new Periodic(TICK_MS, () => this.tick());
  }

  /** Resolves to whether the channel, if it is in use, is trusted after one attempt to make it so. */
  async ready(): Promise<boolean> {
    await this.ticker?.run();
    return !this.ticker || this.trusted;
  }

  watch(key: string): Watch {
    const watch = { key, intact: this.trusted };
    if (watch.intact) this.watches.set(key, (this.watches.get(key) ?? new Set<Watch>()).add(watch));
    return watch;
  }

  /** Ends a watch, and tells whether its key has been left alone. */
  unwatch(watch: Watch): boolean {
    const others = this.watches.get(watch.key);
    if (others?.delete(watch) && others.size === 0) this.watches.delete(watch.key);
    return watch.intact;
  }

  /** Reads the messages that have reached the subscriber's server. */
  async catchUp(): Promise<void> {
    if (this.subscriber) await this.ping(this.subscriber);
  }

  /** Afterwards, every drop that Redis had announced before the call has taken effect here. */
  async drain(): Promise<void> {
    // In a cluster, a message may still be on its way from another node.
    if (this.connector.clustered) this.reset();
    else await this.catchUp();
  }

  async close(): Promise<void> {
    this.closed = true;
    await this.ticker?.stop();
    this.disconnect();
  }

  private async tick(): Promise<void> {
    const { settings } = this.server;
    if (!settings) return;
    if (performance.now() >= this.silentAt || settings.namespace !== this.namespace) this.disconnect();
    const subscriber = this.subscriber ?? (await this.subscribe(settings.namespace, settings.maxStalenessMs));
    if (!subscriber) return;
    // Messages alone do not prove freshness: they may be old, or come from an invalidator that lags. The heartbeat
    // does, once every message sent before it has been read.
    const askedAt = performance.now();
    const left = await this.store.heartbeatMs(settings.namespace);
    if (!(await this.ping(subscriber))) return;
    if (left === 0) this.reset();
    this.heartbeatEndsAt = askedAt + left;
  }

  private async subscribe(namespace: string, maxStalenessMs: number): Promise<Redis | undefined> {
    // While there is no heartbeat, a subscription would be of no use.
    if ((await this.store.heartbeatMs(namespace)) === 0) return undefined;
    const subscriber = this.connector.subscriber(namespace);
    if (!subscriber) return undefined;
    const isCurrent = (): boolean => this.subscriber === subscriber;
    this.subscriber = subscriber;
    this.namespace = namespace;
    subscriber.on('message', (_, text) => isCurrent() && detached(() => this.receive(text)));
    subscriber.on('close', () => isCurrent() && this.disconnect());
    try {
      await within(4 * this.store.timeoutMs, subscriber.subscribe(namespace));
      if (!isCurrent()) return undefined;
      this.silentAt = performance.now() + maxStalenessMs;
      this.warnings.clear('channel');
      return subscriber;
    } catch (error) {
      this.disconnect();
      if (isReply(error)) this.warnings.raise('channel', `cannot subscribe to drops: ${error.message}`);
      return undefined;
    }
  }

  /** Redis answers a subscriber's PING behind the messages that it has queued for it. */
  private async ping(subscriber: Redis): Promise<boolean> {
    try {
      await within(this.store.timeoutMs, subscriber.ping());
    } catch {
      if (this.subscriber === subscriber) this.disconnect();
    }
    return this.subscriber === subscriber;
  }

  private receive(text: string): void {
    const { seq, keys, flush } = parseMessage(text);
    const now = performance.now();
    // The first message counts as a gap: in a cluster, one before it may have been lost between nodes.
    const inStep = typeof seq === 'number' && this.seq === seq - 1;
    if (!inStep || flush || now >= this.silentAt) this.reset();
    this.seq = seq;
    this.silentAt = now + (this.server.settings?.maxStalenessMs ?? 0);
    if (Array.isArray(keys)) for (const key of keys) this.drop(String(key));
  }

  private drop(key: string): void {
    for (const watch of this.watches.get(key) ?? []) watch.intact = false;
    for (const listener of this.listeners) listener.dropped(key);
  }

  private reset(): void {
    for (const watches of this.watches.values()) for (const watch of watches) watch.intact = false;
    for (const listener of this.listeners) listener.reset?.();
  }

  private disconnect(): void {
    const { subscriber } = this;
    this.subscriber = this.seq = undefined;
    this.silentAt = this.heartbeatEndsAt = 0;
    subscriber?.disconnect();
    this.reset();
  }
}
