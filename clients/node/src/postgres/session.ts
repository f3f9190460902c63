/**
 * One connection while it carries scopes.
 *
 * The server keeps a session's scopes as a stack and records each read in the innermost. An outer entry falls with
 * each inner one, so a read is safe in its own scope or in any scope above it, and lost anywhere else. Two kinds of
 * lock keep it so:
 *
 * - The wire is held for each statement, and by a checkout from the time that it changes the session's state.
 * - A turn, one for each scope, is held by an inner scope for its whole life, so that inner scopes form a stack and
 *   record only their own reads. That last part is precision, not soundness, and is given up when the session stalls.
 *
 * Whatever else goes wrong, the session is abandoned: all its scopes are aborted, the connection goes back, and the
 * functions carry on as they would without a cache.
 */
import type { Pool, PoolClient } from 'pg';
import { detached, openScope } from '../context';
import { messageOf } from '../warnings';
import { command, idle, inFailedTransaction, inTransaction, send, sqlState, type Statement } from './driver';
import { Lock } from './lock';
import { notePastWrite, noteWrite, type Request } from './writes';

/** A session that sends nothing for two of these while work waits for it has stalled. */
const STALL_TICK_MS = 100;
const READ_ONLY_TRANSACTION = '25006';

/** The statement has not run, and must run without this session. */
export const ELSEWHERE = Symbol('elsewhere');

const sessions = new WeakMap<PoolClient, Session>();

export class Session {
  /** The turn of the outermost scopes. A borrowed connection can be asked for several at once. */
  readonly turn = new Lock();
  /** The turns of the scopes on the server's stack. */
  readonly stack: Lock[] = [];
  /** Why nothing more is cached on this session. */
  abandoned: string | undefined;
  /** The scopes are inside a read-only transaction of ours, which holds them to one server behind a pooler. */
  wrapped = false;
  /** A checkout holds the wire between its statements. */
  pinned = false;

  private readonly wire = new Lock();
  private readonly watchdog = setInterval(() => this.checkForStall(), STALL_TICK_MS);
  /** Requests whose statements may have written. They did not if their scope is admitted. */
  private readonly suspects = new Set<Request | undefined>();
  private users = 0;
  private sending = false;
  private quietTicks = 0;
  private broken = false;
  private unwound = false;
  private retired = false;
  private readonly onError = (error: Error): void => this.fail(`its connection failed: ${messageOf(error)}`);

  /** @param owned The connection was taken for this session. Otherwise the caller holds it, and passed it in. */
  constructor(
    readonly pool: Pool,
    readonly client: PoolClient,
    readonly owned: boolean,
  ) {
    sessions.set(client, this);
    client.on('error', this.onError);
  }

  static on(client: PoolClient): Session | undefined {
    return sessions.get(client);
  }

  /** Whether a statement in one of its scopes may have written. */
  get suspect(): boolean {
    return this.suspects.size > 0;
  }

  enter(): void {
    this.users++;
  }

  leave(): void {
    this.users--;
    this.retireIfDone();
  }

  abandon(reason: string): void {
    if (this.abandoned !== undefined || this.retired) return;
    this.abandoned = reason;
    this.blameSuspects();
    for (const turn of [this.turn, ...this.stack]) turn.waive();
    // A pinned checkout keeps the connection, and the others must not wait for it.
    if (this.pinned) this.wire.waive();
    else void this.vacated();
  }

  /** Abandons a connection whose state is unknown. */
  fail(reason: string): void {
    this.broken = true;
    this.abandon(reason);
  }

  /** Resolves once what was asked of the connection so far is done. */
  async vacated(): Promise<void> {
    if (await this.takeWire()) this.releaseWire();
  }

  /** Runs the client's own statements with the connection to itself, unless the session is abandoned first. */
  async control<T>(work: () => Promise<T>): Promise<T | undefined> {
    if (!(await this.takeWire())) return undefined;
    try {
      return this.abandoned === undefined ? await this.whileSending(work) : undefined;
    } finally {
      this.releaseWire();
    }
  }

  /** Runs a statement of the application. With `pin`, the caller keeps the wire until it calls `unpin`. */
  async execute(statement: Statement, pin?: () => void): Promise<unknown> {
    const { effects, streams } = statement;
    const stateful = effects.stateful || streams;
    if (effects.writes) this.abandon('it ran a statement that is not a query');
    if (stateful && (this.wrapped || !pin)) {
      this.abandon('it used a transaction, a setting or a cursor behind a pooler or on a connection passed to it');
    }
    if (!(await this.takeWire())) return ELSEWHERE;
    let pinning = false;
    try {
      if (this.abandoned !== undefined && this.owned) return ELSEWHERE;
      if (stateful && pin) {
        this.pinned = pinning = true;
        pin();
      }
      return await this.send(statement);
    } catch (error) {
      // Only our own transaction forbade the write. Nothing of it took effect, so it can be run again.
      if (!this.wrapped || sqlState(error) !== READ_ONLY_TRANSACTION) throw error;
      if (this.owned) return ELSEWHERE;
      await this.unwind();
      return await this.send(statement);
    } finally {
      if (!pinning) this.releaseWire();
    }
  }

  /** Sends a statement for the holder of the wire. */
  async send(statement: Statement): Promise<unknown> {
    const { effects, context } = statement;
    if (effects.writes) this.abandon('it ran a statement that is not a query');
    const suspect = effects.mayWrite && openScope(context)?.session === this;
    if (suspect) this.suspects.add(context?.request);
    else if (effects.mayWrite) noteWrite(this.client, context?.request);
    try {
      return await this.whileSending(() => send(this.client, statement.args));
    } catch (error) {
      const reason = `a statement failed: ${messageOf(error)}`;
      if (sqlState(error) === undefined && this.owned) this.fail(reason);
      else this.abandon(reason);
      throw error;
    } finally {
      // The blame came while it ran, and so before its commit.
      if (suspect && this.abandoned !== undefined) notePastWrite(this.client, context?.request);
    }
  }

  async unpin(discard: boolean): Promise<void> {
    if (discard) this.fail('its connection was discarded');
    else await idle(this.client);
    if (inTransaction(this.client)) this.fail('it released a connection inside a transaction');
    this.pinned = false;
    if (this.abandoned !== undefined) await this.unwind();
    this.releaseWire();
  }

  /** A scope was not admitted, so the statements that may have written are taken to have done so. */
  blameSuspects(): void {
    for (const request of this.suspects) notePastWrite(this.client, request);
    this.suspects.clear();
  }

  private async whileSending<T>(work: () => T | Promise<T>): Promise<T> {
    this.sending = true;
    try {
      return await work();
    } finally {
      this.sending = false;
      this.quietTicks = 0;
    }
  }

  private async takeWire(): Promise<boolean> {
    if (this.retired || !(await this.wire.acquire())) return false;
    if (this.abandoned !== undefined) await this.unwind();
    return true;
  }

  private releaseWire(): void {
    this.wire.release();
    this.retireIfDone();
  }

  /** Closes what the session opened on the server. The caller holds the wire. */
  private async unwind(): Promise<void> {
    if (this.unwound) return;
    this.unwound = true;
    try {
      if (this.broken && this.owned) return;
      await idle(this.client);
      // In a failed transaction nothing can be run, and the rollback that must follow closes the scopes.
      const failed = inFailedTransaction(this.client);
      const statements = failed ? [] : this.stack.map(() => 'SELECT cachematic.abort_scope()');
      if (this.wrapped) statements.push(failed ? 'ROLLBACK' : 'COMMIT');
      if (statements.length > 0) await command(this.client, statements);
    } catch {
      this.broken = true;
      if (this.wrapped) await command(this.client, ['ROLLBACK']).catch(() => undefined);
    } finally {
      this.wrapped = false;
    }
  }

  private retireIfDone(): void {
    if (this.retired || !this.wire.free || (this.abandoned === undefined ? this.users > 0 : !this.unwound)) return;
    this.retired = true;
    clearInterval(this.watchdog);
    sessions.delete(this.client);
    this.client.off('error', this.onError);
    if (this.owned) detached(() => this.client.release(this.broken));
  }

  /** A holder that is not using the database may be waiting for one of those that wait for it. */
  private checkForStall(): void {
    if (this.sending || ++this.quietTicks < 2) return;
    if (this.pinned && this.wire.contended) {
      this.abandon('it needed a second connection while it held one with a transaction, a setting or a cursor');
    }
    for (const turn of [this.turn, ...this.stack]) if (turn.contended) turn.waive();
  }
}
