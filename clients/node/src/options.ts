/** The options and what they may hold. */
import type { ConnectionOptions } from 'node:tls';
import type { Pool } from 'pg';
import { checkKey } from './keys';

/**
 * - `cache` serves and stores values.
 * - `observe` serves nothing, and reports the figures from which the server gives advice.
 * - `auto` caches while the advice is "cache", and observes otherwise.
 * - `off` only runs the function.
 */
export type Mode = 'cache' | 'observe' | 'auto' | 'off';

/** How a call was answered: from this process, from Redis, by computing, or by running with no cache. */
export type Outcome = 'local' | 'hit' | 'miss' | 'bypass';

export interface CachematicOptions {
  /** Queries through this pool are watched while a cached function runs. */
  pool: Pool;
  /** The Redis of `cachematic.redis_url`, as a URL of the same form. */
  redis: string;
  /** For the `rediss` schemes: the CA, a client certificate and the like. */
  tls?: ConnectionOptions;
  /** How long Redis may take to answer before the function simply runs. Default: 500. */
  timeoutMs?: number;
  /** How long a request waits for its own writes before it bypasses the cache. Default: 1000. */
  syncTimeoutMs?: number;
  /** Larger values are not cached. Default: 16 MiB. */
  maxValueBytes?: number;
  /** Keeps hot values in this process as well. Defaults: 10000 entries, 32 MiB. */
  local?: boolean | { maxEntries?: number; maxBytes?: number };
  /** How often figures are reported and advice is read. Default: 10000. */
  reportIntervalMs?: number;
  /** False: nothing is reported, so the server has no hit rates and no advice. */
  report?: boolean;
  /** The default for every function; `off` and `observe` also cover maintained results and scopes. Default: `cache`. */
  mode?: Mode;
  /** The default for every function. Default: 10000. */
  leaseMs?: number;
  /** The default for every function. Default: 0. */
  audit?: number;
  /** Default: `process.emitWarning`. */
  onWarning?: (message: string) => void;
  /** Called for each cached call, on the hit path too. */
  onCall?: (outcome: Outcome, key: string) => void;
}

export interface ScopeOptions {
  /** Groups entries in statistics. Default: the function's name, or the key up to its first colon. */
  name?: string;
  /** The entry is dropped after this time at the latest. Needed to read the clock or a volatile function. */
  ttlMs?: number;
}

export interface EntryOptions extends ScopeOptions {
  mode?: Mode;
  /** How long others wait for the caller that computes. A value that takes longer is not stored. */
  leaseMs?: number;
  /** The share of hits, from 0 to 1, that are computed again in the background and compared. */
  audit?: number;
  /** Computes an entry again once it is dropped, if it had `minHits` hits (3) and takes `minMs` (0) to compute. */
  refresh?: boolean | { minHits?: number; minMs?: number };
}

export interface CachedOptions<Args extends unknown[], This = void> extends EntryOptions {
  /** The key, in place of one made from the name and the arguments. */
  key?: (this: This, ...args: Args) => string;
  /** Change it when the function's code gives other values. */
  version?: string | number;
  /** What else the value depends on, such as the tenant or the role. */
  vary?: (this: This, ...args: Args) => unknown;
}

export interface MaintainedOptions {
  /** A declaration that no process has read for this long is removed. Default: one hour. */
  idleMs?: number;
  /** Change it with the query. */
  version?: string | number;
}

/** The options of an entry, checked and with their defaults. */
export interface Policy {
  readonly name: string;
  readonly ttlMs: number | undefined;
  readonly mode: Mode;
  readonly leaseMs: number;
  readonly audit: number;
  readonly refresh: { minHits: number; minMs: number } | undefined;
}

const MODES: readonly unknown[] = ['cache', 'observe', 'auto', 'off'];
const MAX_TIMER_MS = 2 ** 31 - 1;

export function whole(option: string, value: unknown, least = 1, most = MAX_TIMER_MS): number {
  if (typeof value === 'number' && Number.isInteger(value) && value >= least && value <= most) return value;
  throw new RangeError(`${option} must be a whole number from ${least} to ${most}, not ${String(value)}`);
}

/** A misspelt `ttlMs` or `vary` must not pass for an absent one. */
export function checkNames(options: object, known: readonly string[]): void {
  const unknown = Object.keys(options).find((name) => !known.includes(name));
  if (unknown !== undefined) throw new TypeError(`unknown option ${unknown}; the options are ${known.join(', ')}`);
}

export const SCOPE_OPTIONS = ['name', 'ttlMs'];
export const ENTRY_OPTIONS = [...SCOPE_OPTIONS, 'mode', 'leaseMs', 'audit', 'refresh'];
export const CACHED_OPTIONS = [...ENTRY_OPTIONS, 'key', 'version', 'vary'];
export const MAINTAINED_OPTIONS = ['idleMs', 'version'];
export const CLIENT_OPTIONS = [
  ...['pool', 'redis', 'tls', 'timeoutMs', 'syncTimeoutMs', 'maxValueBytes', 'local', 'reportIntervalMs', 'report'],
  ...['mode', 'leaseMs', 'audit', 'onWarning', 'onCall'],
];

export const DEFAULT_POLICY: Policy = {
  name: '',
  ttlMs: undefined,
  mode: 'cache',
  leaseMs: 10_000,
  audit: 0,
  refresh: undefined,
};

export function makePolicy(name: string, options: EntryOptions, defaults: Policy): Policy {
  const { ttlMs, mode = defaults.mode, leaseMs = defaults.leaseMs, audit = defaults.audit } = options;
  if (!MODES.includes(mode)) throw new RangeError(`mode must be one of ${MODES.join(', ')}, not ${mode}`);
  if (!(audit >= 0 && audit <= 1)) throw new RangeError(`audit must be a share from 0 to 1, not ${audit}`);
  const refresh = options.refresh === true ? {} : options.refresh;
  return {
    name: checkKey(name, 'a name'),
    ttlMs: ttlMs === undefined ? undefined : whole('ttlMs', ttlMs, 1, 1e13),
    mode,
    leaseMs: whole('leaseMs', leaseMs),
    audit,
    refresh: refresh
      ? { minHits: whole('minHits', refresh.minHits ?? 3), minMs: whole('minMs', refresh.minMs ?? 0, 0) }
      : undefined,
  };
}
