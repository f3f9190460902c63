/** What follows a call through its promises and callbacks. */
import { AsyncLocalStorage } from 'node:async_hooks';
import type { Scope } from './postgres/scope';
import type { Request } from './postgres/writes';

export interface Context {
  readonly scope?: Scope | undefined;
  readonly request?: Request | undefined;
  /** The digest of the request's session. */
  readonly session?: string | undefined;
  /** Cached functions simply run. */
  readonly bypass?: boolean;
}

const storage = new AsyncLocalStorage<Context | undefined>();

export function currentContext(): Context | undefined {
  return storage.getStore();
}

/** The innermost scope that still records. Work that outlives a function belongs to the scope around it. */
export function openScope(context: Context | undefined): Scope | undefined {
  let scope = context?.scope;
  while (scope && !scope.open) scope = scope.parent;
  return scope;
}

export function runIn<T>(context: Context | undefined, work: () => T): T {
  return storage.run(context, work);
}

/** A query builder runs when its `then` is called, which must happen before the context is left. */
function started<T>(result: T): T {
  const lazy = result as Partial<PromiseLike<unknown>> | null | undefined;
  if (typeof lazy?.then !== 'function' || lazy.constructor === Promise) return result;
  return new Promise((resolve, reject) => void lazy.then?.(resolve, reject)) as T;
}

export function runWith<T>(change: Context, work: () => T): T {
  return storage.run({ ...storage.getStore(), ...change }, () => started(work()));
}

/** Runs the client's own work, which belongs to no scope and no request. */
export function detached<T>(work: () => T): T {
  return storage.run(undefined, work);
}
