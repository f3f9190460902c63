/** What `pool.connect()` gives inside a scope: a stand-in for a connection, whose queries run on the scope's. */
import { EventEmitter } from 'node:events';
import type { PoolClient } from 'pg';
import { detached, openScope } from '../context';
import { ignore } from '../timers';
import { connect, send, Statement } from './driver';
import type { Scope } from './scope';
import { ELSEWHERE, Session } from './session';
import { noteWrite } from './writes';

export const ESCAPED = 'it read through a connection that is not from its pool, or was taken before it was called';

const checkouts = new WeakMap<object, Checkout>();

/** Sends a statement on a real connection, behind whatever a session there has yet to send. */
export async function sendInOrder(client: PoolClient, statement: Statement): Promise<unknown> {
  const session = Session.on(client);
  const result = session ? await session.execute(statement) : ELSEWHERE;
  if (result !== ELSEWHERE) return result;
  if (statement.effects.mayWrite) noteWrite(client, statement.context?.request);
  return send(client, statement.args);
}

export class Checkout {
  readonly standIn: PoolClient;

  private readonly events = new EventEmitter();
  private queue: Promise<unknown> = Promise.resolve();
  private unfinished = 0;
  private pinned = false;
  private released: { discard: boolean } | undefined;
  /** The real connection that takes over once the session is gone. */
  private replacement: PoolClient | undefined;

  constructor(readonly scope: Scope) {
    scope.pending++;
    const own = Object.assign(this.events, {
      query: (...args: unknown[]) => this.query(new Statement(args)),
      release: (error?: unknown) => this.release(Boolean(error)),
    });
    this.standIn = new Proxy(own, {
      get: (target, name): unknown => Reflect.get(name in target ? target : this.connection, name),
      getPrototypeOf: () => Object.getPrototypeOf(this.connection) as object,
    }) as unknown as PoolClient;
    checkouts.set(this.standIn, this);
  }

  static behind(standIn: object): Checkout | undefined {
    return checkouts.get(standIn);
  }

  get connection(): PoolClient {
    return this.replacement ?? this.scope.session.client;
  }

  private query(statement: Statement): unknown {
    // A checkout that was handed to an inner function reads for that function.
    const caller = openScope(statement.context);
    if (caller && caller.session !== this.scope.session) caller.session.abandon(ESCAPED);
    if (this.released) return statement.deliver(Promise.reject(new Error('Client was released to the pool')));
    const scope = caller?.session === this.scope.session ? caller : this.scope;
    scope.hasRead = true;
    scope.pending++;
    this.unfinished++;
    const outcome = this.queue
      .then(() => this.execute(statement, scope))
      .finally(() => {
        scope.pending--;
        this.unfinished--;
        this.finishIfDone();
      });
    this.queue = outcome.catch(ignore);
    return statement.deliver(outcome.then());
  }

  private async execute(statement: Statement, scope: Scope): Promise<unknown> {
    const { session } = scope;
    if (this.pinned) return session.send(statement);
    if (!this.replacement) {
      const hasTurn = await scope.turn.acquire();
      try {
        const result = await session.execute(statement, () => (this.pinned = true));
        if (result !== ELSEWHERE) return result;
      } finally {
        if (hasTurn) scope.turn.release();
      }
      this.replacement = await connect(session.pool);
      this.replacement.on('error', ignore);
    }
    return sendInOrder(this.replacement, statement);
  }

  private release(discard: boolean): void {
    if (this.released) throw new Error('Release called on client which has already been released to the pool.');
    this.released = { discard };
    this.finishIfDone();
  }

  private finishIfDone(): void {
    if (!this.released || this.unfinished > 0) return;
    const { discard } = this.released;
    this.scope.pending--;
    if (this.pinned) void this.scope.session.unpin(discard);
    this.replacement?.off('error', ignore);
    detached(() => this.replacement?.release(discard));
  }
}
