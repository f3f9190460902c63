/** All that this package knows of the insides of `pg`. */
import type { EventEmitter } from 'node:events';
import type { Pool, PoolClient, QueryArrayConfig, QueryArrayResult } from 'pg';
import { type Context, currentContext, detached, runIn } from '../context';
import { type Effects, effectsOf } from './effects';

export type Callback = (...results: unknown[]) => unknown;

interface Internals {
  connection?: EventEmitter;
  processID?: number;
  readyForQuery?: boolean;
  _queryable?: boolean;
  query(...args: unknown[]): unknown;
}

interface QueryConfig {
  text?: unknown;
  cursor?: { text?: unknown };
  callback?: unknown;
  submit?: unknown;
  handleError?: (error: unknown) => void;
}

const transactionStatus = new WeakMap<PoolClient, string>();
let sending: PoolClient | undefined;

function internals(client: PoolClient): Internals {
  return client;
}

/** Starts to follow the transaction status, which older versions of `pg` do not keep. */
export function follow(client: PoolClient): void {
  if (transactionStatus.has(client)) return;
  transactionStatus.set(client, 'I');
  internals(client).connection?.prependListener('readyForQuery', (message: { status: string }) => {
    transactionStatus.set(client, message.status);
  });
}

export function inTransaction(client: PoolClient): boolean {
  return (transactionStatus.get(client) ?? 'I') !== 'I';
}

export function inFailedTransaction(client: PoolClient): boolean {
  return transactionStatus.get(client) === 'E';
}

/** The process id that the peer announced. A pooler makes one up. */
export function announcedPid(client: PoolClient): string {
  return String(internals(client).processID);
}

/** Waits until nothing is in flight. `pg` reports an error before it learns the transaction status. */
export function idle(client: PoolClient): Promise<void> {
  const { readyForQuery, _queryable } = internals(client);
  if (readyForQuery !== false || _queryable === false) return Promise.resolve();
  return new Promise((resolve) => {
    const done = (): void => {
      client.off('drain', done).off('end', done);
      resolve();
    };
    client.on('drain', done).on('end', done);
  });
}

/** True while `send` is calling, so that the hook on `query` lets the call through. */
export function isSending(client: PoolClient): boolean {
  return sending === client;
}

export function send(client: PoolClient, args: readonly unknown[]): unknown {
  sending = client;
  try {
    return internals(client).query(...args);
  } finally {
    sending = undefined;
  }
}

/** The application may have changed the type parsers, so the client's own queries read text. */
const AS_TEXT = { rowMode: 'array', types: { getTypeParser: () => (field: unknown) => String(field) } } as const;

export type Row = (string | null)[];

export function textQuery(text: string, values?: unknown[]): QueryArrayConfig {
  return { text, values, ...AS_TEXT };
}

/** Runs the client's own statements in one round trip, and gives the first row of each. */
export async function command(client: PoolClient, statements: string[]): Promise<Row[]> {
  const results = await (send(client, [textQuery(statements.join(';'))]) as Promise<QueryArrayResult<Row>[]>);
  return [results].flat().map((result) => result.rows[0] ?? []);
}

/** Takes a real connection, whatever scope is open. */
export function connect(pool: Pool): Promise<PoolClient> {
  return detached(() => pool.connect());
}

/** The SQLSTATE, if the server refused a statement and the connection is none the worse. */
export function sqlState(error: unknown): string | undefined {
  const { severity, code } = (error ?? {}) as { severity?: unknown; code?: string };
  return severity === undefined ? undefined : code;
}

export function effectsOfQuery(query: unknown): Effects {
  const config = query as QueryConfig | null | undefined;
  return effectsOf(typeof query === 'string' ? query : (config?.text ?? config?.cursor?.text));
}

/** One call of `client.query`, in any of its forms, that may have to wait before it is sent. */
export class Statement {
  readonly context: Context | undefined = currentContext();
  readonly effects: Effects;
  /** A cursor or a stream: it occupies the connection for as long as its reader likes. */
  readonly streams: boolean;
  readonly args: readonly unknown[];
  private readonly config: QueryConfig;
  private readonly callback: Callback | undefined;

  constructor(args: unknown[]) {
    const [query, values] = args;
    if (query === null || query === undefined) throw new TypeError('Client was passed a null or undefined query');
    this.config = query;
    this.effects = effectsOfQuery(query);
    this.streams = typeof this.config.submit === 'function';
    this.callback = [args[2], values, this.config.callback].find((arg): arg is Callback => typeof arg === 'function');
    const bare = this.config.callback ? (Object.create(query, { callback: { value: undefined } }) as unknown) : query;
    this.args = this.streams ? args : [bare, typeof values === 'function' ? undefined : values];
  }

  /** Hands the outcome over in the way that the caller asked for, and gives what `client.query` would. */
  deliver(outcome: Promise<unknown>): unknown {
    const { callback, config, context } = this;
    if (this.streams) {
      outcome.catch((error: unknown) => config.handleError?.(error));
      return config;
    }
    if (!callback) return outcome;
    // Outside the promise, so that a callback that throws is an uncaught exception, as it is with `pg`.
    const answer = (...results: unknown[]): void => queueMicrotask(() => runIn(context, () => callback(...results)));
    outcome.then((result) => answer(null, result), answer);
    return undefined;
  }
}
