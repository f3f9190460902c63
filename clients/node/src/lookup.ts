/** Decides whether a caller may be served from the cache, syncing first if it has written, and finds stored values. */
import type { PoolClient } from 'pg';
import { type Context, openScope } from './context';
import type { LocalTier } from './local';
import { inFailedTransaction } from './postgres/driver';
import type { Server } from './postgres/server';
import { hasUncommittedWrites, type Request } from './postgres/writes';
import type { Channel } from './redis/channel';
import type { Found, Store } from './redis/store';
import { within } from './timers';
import { asLease } from './values';

/** The sync that covers the first `commits` of a request. */
interface Debt {
  readonly commits: number;
  readonly sync: Promise<boolean>;
  paid?: boolean;
}

export class Lookup {
  private readonly debts = new WeakMap<Request, Debt>();
  closed = false;

  constructor(
    private readonly server: Server,
    private readonly store: Store,
    private readonly channel: Channel,
    private readonly local: LocalTier | undefined,
    private readonly syncTimeoutMs: number,
  ) {}

  /** Whether a call may use the cache. A promise only if the database must be asked first. */
  permits(context: Context | undefined, client: PoolClient | undefined): boolean | Promise<boolean> {
    if (this.closed || context?.bypass) return false;
    if (client && (hasUncommittedWrites(client) || inFailedTransaction(client))) return false;
    const scope = openScope(context);
    if (scope && (scope.server !== this.server || (client && client !== scope.session.client))) return false;
    if (scope?.session.suspect && (client || context?.request)) return false;
    if (!this.server.settings) {
      return this.server.discover(client).then((settings) => settings !== undefined && this.permits(context, client));
    }
    const request = context?.request;
    if (!request) return true;
    if (request.writers.size > 0) return false;
    if (request.commits === 0) return true;
    const debt = this.debts.get(request);
    if (debt?.commits === request.commits && debt.paid !== undefined) return debt.paid;
    // A sync would need the connection that the scope holds.
    if (scope || this.store.down) return false;
    return debt?.commits === request.commits ? debt.sync : this.pay(request, client);
  }

  /** The value in this process. A scope can depend only on what it has read from Redis. */
  nearby(key: string, context: Context | undefined): Buffer | undefined {
    return this.local && !openScope(context) ? this.local.get(key) : undefined;
  }

  /** Reads Redis. The array is empty if Redis cannot be used. */
  fetch(keys: readonly string[]): Promise<Found[]> {
    const { settings } = this.server;
    if (!settings) return Promise.resolve([]);
    return this.local
      ? this.fetchAndKeep(this.local, settings.namespace, keys)
      : this.store.lookup(settings.namespace, keys);
  }

  /** True once every earlier commit shows in this process's cached reads. */
  private async sync(timeoutMs: number, client?: PoolClient): Promise<boolean> {
    const synced = await this.server.sync(timeoutMs, client);
    await this.channel.drain();
    return synced;
  }

  /** Like `sync`, and spares the request the one that it owes. */
  async syncFor(request: Request | undefined, timeoutMs: number, client?: PoolClient): Promise<boolean> {
    const commits = request?.commits ?? 0;
    const synced = await this.sync(timeoutMs, client);
    if (request && synced) this.debts.set(request, { commits, sync: Promise.resolve(true), paid: true });
    return synced;
  }

  private pay(request: Request, client: PoolClient | undefined): Promise<boolean> {
    // The wait for a connection counts too, since the request itself may hold the last one.
    const sync = within(2 * this.syncTimeoutMs, this.sync(this.syncTimeoutMs, client)).catch(() => false);
    const debt: Debt = { commits: request.commits, sync: sync.then((paid) => (debt.paid = paid)) };
    this.debts.set(request, debt);
    return debt.sync;
  }

  private async fetchAndKeep(local: LocalTier, namespace: string, keys: readonly string[]): Promise<Found[]> {
    const watches = keys.map((key) => this.channel.watch(key));
    const found = await this.store.lookup(namespace, keys);
    watches.forEach((watch, i) => {
      const stored = found[i];
      if (this.channel.unwatch(watch) && stored && asLease(stored) === undefined) local.put(watch.key, stored);
    });
    return found;
  }
}
