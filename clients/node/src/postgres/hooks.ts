/**
 * Hooks on `Pool.connect` and `Client.query`. They sit on the prototypes, because a read through some other pool or
 * client is just what a scope must notice.
 */
import type { Pool, PoolClient } from 'pg';
import { currentContext, detached, openScope, runIn } from '../context';
import { Checkout, ESCAPED, sendInOrder } from './checkout';
import { type Callback, effectsOfQuery, follow, isSending, Statement } from './driver';
import { Session } from './session';
import { noteWrite } from './writes';

type Method<This> = (this: This, ...args: unknown[]) => unknown;

const hooked = new WeakSet<object>();
const watchedPools = new WeakSet<Pool>();
const poolOfClient = new WeakMap<object, Pool>();

/** `pg` calls back in the context in which a socket was opened, which may be that of any scope. */
function keepContext(arg: unknown): unknown {
  if (typeof arg !== 'function') return arg;
  const context = currentContext();
  return (...results: unknown[]) => runIn(context, () => (arg as Callback)(...results));
}

function hookConnect(original: Method<Pool>): Method<Pool> {
  return function connect(callback) {
    const scope = openScope(currentContext());
    if (scope?.session.pool === this && scope.session.owned) {
      const { standIn } = new Checkout(scope);
      if (typeof callback !== 'function') return Promise.resolve(standIn);
      return queueMicrotask(() =>
        (callback as Callback)(undefined, standIn, (error?: Error) => standIn.release(error)),
      );
    }
    scope?.session.abandon(
      scope.session.pool === this ? 'it was given a connection, and took another' : 'it read through a second pool',
    );
    const bound = keepContext(callback);
    return detached(() => original.call(this, bound));
  };
}

function hookQuery(original: Method<PoolClient>): Method<PoolClient> {
  return function query(...args) {
    follow(this);
    if (isSending(this)) return original.apply(this, args);
    const context = currentContext();
    const scope = openScope(context);
    if (scope && scope.session.client !== this) scope.session.abandon(ESCAPED);
    if (Session.on(this)) {
      const statement = new Statement(args);
      if (!scope) return statement.deliver(sendInOrder(this, statement));
      scope.hasRead = true;
      scope.pending++;
      return statement.deliver(sendInOrder(this, statement).finally(() => scope.pending--));
    }
    if (poolOfClient.has(this) && effectsOfQuery(args[0]).mayWrite) noteWrite(this, context?.request);
    return original.apply(this, args.map(keepContext));
  };
}

/** Wraps a method where it is first defined, so that every subclass has the hook. */
function hook<This>(object: object, name: string, wrap: (original: Method<This>) => Method<This>): void {
  let owner = object;
  for (let next: unknown = object; next; next = Object.getPrototypeOf(next)) {
    if (Object.hasOwn(next, name)) owner = next;
  }
  if (hooked.has(owner)) return;
  hooked.add(owner);
  Reflect.set(owner, name, wrap(Reflect.get(owner, name) as Method<This>));
}

export function installHooks(pool: Pool): void {
  const prototype = (pool as { Client?: { prototype: object } } | undefined)?.Client?.prototype;
  if (!prototype || !('_handleReadyForQuery' in prototype)) {
    throw new TypeError('pool must be a Pool of the pg package, without the native bindings');
  }
  hook(pool, 'connect', hookConnect);
  hook(prototype, 'query', hookQuery);
  if (watchedPools.has(pool)) return;
  watchedPools.add(pool);
  pool.on('acquire', (client) => poolOfClient.set(client, pool));
}

/** The real connection, if `arg` is one that was taken from `pool`. */
export function connectionOf(arg: unknown, pool: Pool): PoolClient | undefined {
  if (typeof arg !== 'object' || arg === null) return undefined;
  const client = Checkout.behind(arg)?.connection ?? arg;
  return poolOfClient.get(client) === pool ? (client as PoolClient) : undefined;
}
