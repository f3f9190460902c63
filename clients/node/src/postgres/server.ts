/** The calls to the extension that are not about one scope. */
import type { Pool, PoolClient } from 'pg';
import { detached } from '../context';
import { ignore } from '../timers';
import { messageOf, type Warnings } from '../warnings';
import { announcedPid, command, connect, type Row, textQuery } from './driver';
import { Session } from './session';

const RETRY_MS = 1000;
const UNIT_MS: Record<string, number> = { ms: 1, s: 1e3, min: 6e4, h: 3.6e6, d: 8.64e7 };

export const SETTINGS_QUERY = `SELECT current_setting('cachematic.namespace', true),
  current_setting('cachematic.max_staleness', true), current_setting('cachematic.require_transaction', true),
  pg_backend_pid()`;

export interface Settings {
  readonly namespace: string;
  readonly maxStalenessMs: number;
  /** The server asks for it, or a pooler stands in between. */
  readonly needsTransaction: boolean;
}

export class Server {
  /** Replaced, never changed, so that a change shows as another object. */
  settings: Settings | undefined;

  private discovery: Promise<void> | undefined;
  private retryAt = 0;

  constructor(
    readonly pool: Pool,
    private readonly warnings: Warnings,
  ) {}

  /** Takes in the answer to `SETTINGS_QUERY`. */
  adopt([namespace, staleness, required, pid]: Row, client: PoolClient): Settings {
    const [, count, unit = ''] = /^(\d+)(\w+)$/.exec(staleness ?? '') ?? [];
    if (!namespace || count === undefined) throw new Error('cachematic is not in shared_preload_libraries');
    const maxStalenessMs = Number(count) * (UNIT_MS[unit] ?? 1);
    const needsTransaction = required === 'on' || pid !== announcedPid(client);
    const known = this.settings;
    const same = known?.namespace === namespace && known.maxStalenessMs === maxStalenessMs;
    if (same && known.needsTransaction === needsTransaction) return known;
    return (this.settings = { namespace, maxStalenessMs, needsTransaction });
  }

  /** Asks the server for its settings, at most once a second. A caller that holds a connection must pass it. */
  async discover(client?: PoolClient): Promise<Settings | undefined> {
    if (client) {
      if (performance.now() >= this.retryAt) await this.ask(client);
    } else {
      if (performance.now() >= this.retryAt) this.discovery ??= this.ask().finally(() => (this.discovery = undefined));
      await this.discovery;
    }
    return this.settings;
  }

  /** Runs a query outside any scope. */
  async query(text: string, values?: unknown[]): Promise<Row[]> {
    return (await detached(() => this.pool.query<Row>(textQuery(text, values)))).rows;
  }

  async sync(timeoutMs: number, client?: PoolClient): Promise<boolean> {
    const text = `SELECT cachematic.sync('${timeoutMs} milliseconds')::text`;
    const [row] = await this.withConnection(client, (connection) => command(connection, [text]));
    return row?.[0] === 'true';
  }

  private async ask(client?: PoolClient): Promise<void> {
    try {
      await this.withConnection(client, async (connection) => {
        const [row = []] = await command(connection, [SETTINGS_QUERY]);
        this.adopt(row, connection);
      });
      this.warnings.clear('settings');
    } catch (error) {
      this.warnings.raise('settings', `cannot read the server's settings, so nothing is cached: ${messageOf(error)}`);
    }
    this.retryAt = performance.now() + RETRY_MS;
  }

  private async withConnection<T>(held: PoolClient | undefined, work: (client: PoolClient) => Promise<T>): Promise<T> {
    const client = held ?? (await connect(this.pool));
    client.on('error', ignore);
    try {
      await Session.on(client)?.vacated();
      return await work(client);
    } finally {
      client.off('error', ignore);
      if (!held) detached(() => client.release());
    }
  }
}
