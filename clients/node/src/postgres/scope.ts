/** One scope, from its place in the queue for a connection to the server's verdict. */
import type { PoolClient } from 'pg';
import { runWith } from '../context';
import { messageOf } from '../warnings';
import { command, connect, idle, inFailedTransaction, inTransaction, sqlState } from './driver';
import { Lock } from './lock';
import { SETTINGS_QUERY, type Server } from './server';
import { Session } from './session';

const MAX_DEPTH = 128;

export interface Entry {
  readonly key: string;
  readonly name: string;
  readonly ttlMs?: number | undefined;
}

async function ownSession(server: Server): Promise<Session> {
  const client = await connect(server.pool);
  // Its last holder may have released it without waiting for a cached call.
  for (let former = Session.on(client); former; former = Session.on(client)) {
    former.abandon('its connection was released before it returned');
    await former.vacated();
  }
  return new Session(server.pool, client, true);
}

export class Scope {
  readonly turn = new Lock();
  /** Checkouts and cached calls that were started in the scope and have not finished. */
  pending = 0;
  /** Whether anything was read through this scope. If not, the data came by a way that cannot be seen. */
  hasRead = false;

  private readonly dependencies = new Set<string>();
  private running = false;

  private constructor(
    readonly server: Server,
    readonly session: Session,
    readonly parent: Scope | undefined,
  ) {}

  /**
   * Waits for a connection, or for the turn on that of `parent` or on `client`. Gives nothing if the work must do
   * without a scope of its own, in which case `parent` records it. The caller must `leave` what it is given.
   */
  static async reserve(server: Server, parent?: Scope, client?: PoolClient): Promise<Scope | undefined> {
    const session =
      parent?.session ??
      (client ? (Session.on(client) ?? new Session(server.pool, client, false)) : await ownSession(server));
    if (session.pinned || session.abandoned !== undefined) return undefined;
    session.enter();
    if (!(await (parent ?? session).turn.acquire())) {
      session.leave();
      return undefined;
    }
    const scope = new Scope(server, session, parent);
    if (session.stack.length < MAX_DEPTH) return scope;
    scope.leave();
    return undefined;
  }

  get open(): boolean {
    return this.running && this.session.abandoned === undefined;
  }

  leave(): void {
    (this.parent ?? this.session).turn.release();
    this.session.leave();
  }

  /** Only for a value whose read from Redis was sent while this scope was open, and so after it began. */
  dependOn(key: string): void {
    this.dependencies.add(key);
    this.hasRead = true;
  }

  /** Opens the scope on the server. If that fails, the session is abandoned, and `run` simply runs. */
  async begin({ key, name, ttlMs }: Entry): Promise<void> {
    const { session } = this;
    const { client } = session;
    const ttl = ttlMs === undefined ? 'NULL' : `'${ttlMs} milliseconds'`;
    const begin = `SELECT cachematic.begin_scope(${client.escapeLiteral(key)}, ${client.escapeLiteral(name)}, ${ttl})`;
    await session.control(async () => {
      try {
        if (!this.parent) return await this.beginOutermost(begin);
        await command(client, [begin]);
        session.stack.push(this.turn);
      } catch (error) {
        const reason = `its scope could not begin: ${messageOf(error)}`;
        if (sqlState(error) === undefined) session.fail(reason);
        else session.abandon(reason);
      }
    });
  }

  async run<T>(work: () => T | PromiseLike<T>): Promise<T> {
    this.running = true;
    try {
      const value = await runWith({ scope: this }, work);
      if (this.pending > 0) {
        this.session.abandon('it returned before a query or a cached call had finished, or kept a connection');
      }
      return value;
    } catch (error) {
      this.session.abandon('a cached function on its connection threw');
      throw error;
    } finally {
      this.running = false;
    }
  }

  /** Closes the scope, and gives the reason if its value may not be cached. */
  async end(): Promise<string | undefined> {
    const { session } = this;
    const { client } = session;
    const statements = [...this.dependencies].map((key) => `SELECT cachematic.depend_on(${client.escapeLiteral(key)})`);
    const verdictAt = statements.length;
    statements.push('SELECT cachematic.end_scope(), cachematic.last_refusal()');
    const verdict = await session.control(async () => {
      const commits = session.wrapped && !this.parent;
      try {
        const rows = await command(client, commits ? [...statements, 'COMMIT'] : statements);
        session.stack.pop();
        if (commits) session.wrapped = false;
        return rows[verdictAt];
      } catch (error) {
        session.fail(`its scope could not end: ${messageOf(error)}`);
        return undefined;
      }
    });
    if (!verdict) return session.abandoned ?? 'its connection was lost';
    if (this.parent) this.parent.hasRead ||= this.hasRead;
    if (verdict[0] === 't') return undefined;
    session.blameSuspects();
    return `the server refused it: ${verdict[1]}`;
  }

  private async beginOutermost(begin: string): Promise<void> {
    const { server, session } = this;
    const { client } = session;
    await idle(client);
    if (inFailedTransaction(client) || (session.owned && inTransaction(client))) {
      return session.abandon('its connection was left inside a transaction');
    }
    const assumed = server.settings;
    const statements = [SETTINGS_QUERY, begin];
    // A failure of ours must not abort the caller's transaction.
    const guarded = inTransaction(client);
    session.wrapped = !guarded && assumed?.needsTransaction === true;
    if (guarded) statements.push('RELEASE cachematic');
    if (guarded || session.wrapped) statements.unshift(guarded ? 'SAVEPOINT cachematic' : 'BEGIN READ ONLY');
    const rows = await command(client, statements).catch(async (error: unknown) => {
      if (guarded) await command(client, ['ROLLBACK TO cachematic', 'RELEASE cachematic']);
      throw error;
    });
    session.stack.push(this.turn);
    if (server.adopt(rows[statements.indexOf(SETTINGS_QUERY)] ?? [], client) !== assumed) {
      session.abandon("the server's settings changed");
    }
  }
}
