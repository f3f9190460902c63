import { setTimeout as sleep } from 'node:timers/promises';
import type { PoolClient } from 'pg';
import { Advice } from './advice';
import type { Call } from './call';
import { currentContext, detached, openScope, runWith } from './context';
import { type AnyFunction, Definition } from './definition';
import { Filler } from './filler';
import { checkKey, nameOfKey } from './keys';
import { LocalTier } from './local';
import { Lookup } from './lookup';
import { Family, type FamilyParts, type MaintainedArg } from './maintained';
import { type CachedMethodDecorator, methodDecorator } from './methods';
import * as options from './options';
import type { CachedOptions, CachematicOptions, EntryOptions, MaintainedOptions, ScopeOptions } from './options';
import { installHooks } from './postgres/hooks';
import { Scope } from './postgres/scope';
import { Server } from './postgres/server';
import { Request } from './postgres/writes';
import { Reader } from './reader';
import { Channel } from './redis/channel';
import { Connector } from './redis/connector';
import { Store } from './redis/store';
import { digest, Reports } from './reports';
import { ignore, within } from './timers';
import { Warnings } from './warnings';

const { checkNames, makePolicy, whole } = options;
const MIB = 2 ** 20;

export interface CachedFunction<Args extends unknown[], Value> {
  (...args: Args): Promise<Value>;
  /** The key of a call with these arguments, without the namespace. */
  key(...args: Args): string;
  /** Drops the entry of a call with these arguments, like `Cachematic.invalidate`. */
  invalidate(...args: Args): Promise<boolean>;
  /** Makes several calls, and looks all of them up in one round trip. */
  getMany(calls: readonly Readonly<Args>[]): Promise<Value[]>;
}

export interface MaintainedFamily<Row, Args extends MaintainedArg[]> {
  (...args: Args): Promise<Row[]>;
  key(...args: Args): string;
  /** Ends the declaration of one key, until it is read again. */
  unmaintain(...args: Args): Promise<void>;
}

export interface ScopeResult<Value> {
  value: Value;
  /** Whether the value may be cached. */
  admitted: boolean;
  /** Why not. */
  refusal?: string;
}

export class Cachematic {
  /** Counts of calls by their outcome, and of audits, since this object was made. */
  readonly stats = { local: 0, hit: 0, miss: 0, bypass: 0, audits: 0, mismatches: 0 };

  private readonly parts: FamilyParts;
  private readonly defaults: options.Policy;
  private readonly store: Store;
  private readonly channel: Channel;
  private readonly advice: Advice;
  private readonly reader: Reader;
  private readonly names = new Map<string, unknown>();
  private readonly families: Family[] = [];
  private closing: Promise<void> | undefined;

  constructor(given: CachematicOptions) {
    checkNames(given, options.CLIENT_OPTIONS);
    const timeoutMs = whole('timeoutMs', given.timeoutMs ?? 500);
    const syncTimeoutMs = whole('syncTimeoutMs', given.syncTimeoutMs ?? 1000, 1, 1e9);
    const intervalMs = whole('reportIntervalMs', given.reportIntervalMs ?? 10_000);
    const maxValueBytes = whole('maxValueBytes', given.maxValueBytes ?? 16 * MIB);
    const bounds = typeof given.local === 'object' ? given.local : {};
    const maxEntries = whole('maxEntries', bounds.maxEntries ?? 10_000);
    const maxBytes = whole('maxBytes', bounds.maxBytes ?? 32 * MIB, 1, Number.MAX_SAFE_INTEGER);
    this.defaults = makePolicy('default', given, options.DEFAULT_POLICY);
    const connector = new Connector(given.redis, given.tls, timeoutMs);
    installHooks(given.pool);

    const warnings = new Warnings(given.onWarning ?? ((message) => process.emitWarning(message, 'CachematicWarning')));
    const server = new Server(given.pool, warnings);
    // The heartbeat may be absent because the namespace has changed.
    this.store = new Store(connector, timeoutMs, warnings, () => void server.discover());
    const channel = (this.channel = new Channel(connector, this.store, server, warnings));
    const local = given.local ? new LocalTier(channel, maxEntries, maxBytes) : undefined;
    const lookup = new Lookup(server, this.store, channel, local, syncTimeoutMs);
    const reports = given.report === false ? undefined : new Reports(server, warnings, intervalMs);
    const onCall = (outcome: options.Outcome, key: string): void => {
      this.stats[outcome]++;
      given.onCall?.(outcome, key);
    };
    this.parts = { server, lookup, reports, warnings, onCall };
    this.advice = new Advice(server, warnings, intervalMs);
    this.reader = new Reader({
      ...this.parts,
      channel,
      advice: this.advice,
      filler: new Filler(server, this.store, lookup, warnings, maxValueBytes),
      onAudit: (call, mismatch) => this.concludeAudit(call, mismatch),
    });
  }

  /** Caches a function. Its entries fall when a commit changes what it read through the pool. */
  cached<Args extends unknown[], Result>(
    fn: (this: void, ...args: Args) => Result,
    given: CachedOptions<NoInfer<Args>> = {},
  ): CachedFunction<Args, Awaited<Result>> {
    if (typeof fn !== 'function') throw new TypeError('cached() takes a function, and then its options');
    const definition = this.define(fn, given.name ?? fn.name, given, false);
    const { reader } = this;
    const cached = (...args: Args): Promise<unknown> => {
      try {
        return reader.get(definition.call(undefined, args));
      } catch (error) {
        return Promise.reject(error as Error);
      }
    };
    Object.defineProperty(cached, 'name', { value: fn.name });
    return Object.assign(cached, {
      key: (...args: Args) => definition.key(undefined, args),
      invalidate: async (...args: Args) => this.invalidate(definition.key(undefined, args)),
      getMany: async (calls: readonly Args[]) => {
        if (!calls.every(Array.isArray)) throw new TypeError('getMany() takes an array of arguments for each call');
        return reader.getMany(calls.map((args) => definition.call(undefined, [...args])));
      },
    }) as CachedFunction<Args, Awaited<Result>>;
  }

  /** Caches an async method. The instance is part of the key, through its `cacheKey()`, unless `key` is given. */
  method<This = never, Args extends unknown[] = never>(given: CachedOptions<Args, This> = {}): CachedMethodDecorator {
    checkNames(given, options.CACHED_OPTIONS);
    return methodDecorator(
      (method, name) => this.define(method, given.name ?? name, given, true),
      (call) => this.reader.get(call),
    );
  }

  /** The value of the entry `key`, computed and stored if need be. */
  async remember<Result>(key: string, compute: () => Result, given: EntryOptions = {}): Promise<Awaited<Result>> {
    checkNames(given, options.ENTRY_OPTIONS);
    const policy = makePolicy(given.name ?? nameOfKey(checkKey(key)), given, this.defaults);
    const call = { key: checkKey(key), policy, client: undefined, compute, matchesKey: () => true };
    return (await this.reader.get(call)) as Awaited<Result>;
  }

  /** Runs `work` in a scope for `key`, and stores nothing: for a cache of your own, which `work` should fill. */
  async scope<Result>(
    key: string,
    work: () => Result,
    given: ScopeOptions = {},
  ): Promise<ScopeResult<Awaited<Result>>> {
    checkNames(given, options.SCOPE_OPTIONS);
    const { name, ttlMs } = makePolicy(given.name ?? nameOfKey(checkKey(key)), given, this.defaults);
    const { server } = this.parts;
    const parent = openScope(currentContext());
    if (parent) parent.pending++;
    let scope: Scope | undefined;
    try {
      if (!this.serves) return { value: await work(), admitted: false, refusal: `the mode is ${this.defaults.mode}` };
      const usable = parent ? parent.server === server : (server.settings ?? (await server.discover()));
      scope = usable ? await Scope.reserve(server, parent) : undefined;
      if (!scope) return { value: await work(), admitted: false, refusal: 'no scope could be opened' };
      await scope.begin({ key: checkKey(key), name, ttlMs });
      const value = await scope.run(async (): Promise<Awaited<Result>> => await work());
      const refusal = await scope.end();
      return refusal === undefined ? { value, admitted: true } : { value, admitted: false, refusal };
    } finally {
      scope?.leave();
      if (parent) parent.pending--;
    }
  }

  /** Reads the results of `query`, which the server keeps up to date, at the keys `<name>:<argument>:…`. */
  maintained<Row = Record<string, unknown>, Args extends MaintainedArg[] = MaintainedArg[]>(
    name: string,
    query: string,
    given: MaintainedOptions = {},
  ): MaintainedFamily<Row, Args> {
    checkNames(given, options.MAINTAINED_OPTIONS);
    const idleMs = whole('idleMs', given.idleMs ?? 3_600_000, 1000, 1e13);
    this.claimName(checkKey(name, 'a name'), query);
    const suffix = given.version === undefined ? '' : `@${given.version}`;
    const family = new Family(this.parts, name, query.replace(/[\s;]+$/, ''), idleMs, suffix, this.serves);
    this.families.push(family);
    return Object.assign((...args: Args) => family.get(args) as Promise<Row[]>, {
      key: (...args: Args) => family.key(args),
      unmaintain: (...args: Args) => family.unmaintain(args),
    });
  }

  /** Runs one request, whose cached reads see its own writes. `session` names its user, for the advice. */
  request<Result>(work: () => Result, { session }: { session?: string | undefined } = {}): Result {
    const outer = currentContext();
    // A request inside another, as when the middleware is mounted twice, shares its writes.
    const request = outer?.request ?? new Request();
    // A session's id is often a credential, so the server gets only its digest.
    return runWith({ request, session: session === undefined ? outer?.session : digest(String(session)) }, work);
  }

  /** `request` as middleware for Express and Connect. */
  middleware<Req = unknown>({ session }: { session?: (req: Req) => string | undefined } = {}) {
    return (req: Req, _res: unknown, next: () => void): void => this.request(next, { session: session?.(req) });
  }

  /** Runs `work` with every cached function in it simply running. */
  bypass<Result>(work: () => Result): Result {
    return runWith({ bypass: true }, work);
  }

  /** Runs `work` outside the open scope, on connections of its own: for queries that the value does not depend on. */
  unwatched<Result>(work: () => Result): Result {
    return runWith({ scope: undefined }, work);
  }

  /** True once every earlier commit shows in cached reads. Pass `client` if you hold the pool's last connection. */
  async sync({ timeoutMs = 5000, client }: { timeoutMs?: number; client?: PoolClient } = {}): Promise<boolean> {
    const context = currentContext();
    openScope(context)?.session.abandon('it called sync() or invalidate()');
    return this.parts.lookup.syncFor(context?.request, whole('timeoutMs', timeoutMs), client);
  }

  /** Drops an entry and those that depend on it. True once Redis has confirmed that. */
  async invalidate(key: string): Promise<boolean> {
    openScope(currentContext())?.session.abandon('it called sync() or invalidate()');
    await this.parts.server.query('SELECT cachematic.invalidate($1)', [checkKey(key)]);
    return this.sync();
  }

  /** Waits until calls can be served from the cache. Calls made earlier work too, but may run uncached. */
  async ready(timeoutMs = 10_000): Promise<boolean> {
    const { server } = this.parts;
    const deadline = performance.now() + whole('timeoutMs', timeoutMs);
    while (!this.closing && performance.now() < deadline) {
      const settings = await within(deadline - performance.now(), server.discover()).catch(ignore);
      if (settings && (await this.store.heartbeatMs(settings.namespace)) > 0 && (await this.channel.ready()))
        return true;
      await sleep(50);
    }
    return false;
  }

  /** Sends the last figures and closes the connections to Redis. End the pool afterwards. */
  close(): Promise<void> {
    this.closing ??= detached(async () => {
      this.parts.lookup.closed = true;
      await Promise.all([this.reader.close(), this.advice.close(), ...this.families.map((family) => family.close())]);
      await Promise.all([this.parts.reports?.close(), this.channel.close()]);
      this.store.close();
    });
    return this.closing;
  }

  /** Whether the client's mode lets maintained results and scopes, which have none of their own, use the cache. */
  private get serves(): boolean {
    return this.defaults.mode !== 'off' && this.defaults.mode !== 'observe';
  }

  private define(fn: unknown, name: string, given: object, isMethod: boolean): Definition {
    checkNames(given, options.CACHED_OPTIONS);
    const typed = given as CachedOptions<unknown[], unknown>;
    if (!name) throw new TypeError('a cached function needs a name: name the function, or set the name option');
    const policy = makePolicy(name, typed, this.defaults);
    if (!typed.key) this.claimName(typed.version === undefined ? name : `${name} ${typed.version}`, fn);
    if (policy.refresh) this.reader.refresher.listen();
    if (policy.audit > 0) this.channel.open();
    return new Definition(this.parts.server.pool, fn as AnyFunction, policy, typed, isMethod);
  }

  /** Two functions of one name would serve each other's values. */
  private claimName(name: string, owner: unknown): void {
    if (this.names.has(name) && this.names.get(name) !== owner) {
      throw new TypeError(`the name ${name} is taken by another cached function or query; give this one another`);
    }
    this.names.set(name, owner);
  }

  private async concludeAudit({ key, policy }: Call, mismatch: boolean): Promise<void> {
    this.stats.audits++;
    if (!mismatch) return;
    this.stats.mismatches++;
    const cause = 'it depends on something that is neither in its key nor read through the pool';
    this.parts.warnings.raise(`audit ${policy.name}`, `the entry ${key} differs from a fresh value: ${cause}`);
    await this.parts.server.query('SELECT cachematic.invalidate($1)', [key]);
  }
}
