/** Families of results that the server keeps up to date: each key is declared on first use, and expires when idle. */
import { currentContext, openScope } from './context';
import { checkKey, KeyError } from './keys';
import type { Lookup } from './lookup';
import type { Outcome } from './options';
import { textQuery, type Row } from './postgres/driver';
import type { Server } from './postgres/server';
import type { Reports } from './reports';
import { Periodic } from './timers';
import { decodeMaintained, NO_VALUE } from './values';
import { messageOf, type Warnings } from './warnings';

const BATCH_SIZE = 1000;
const MAX_DECLARED = 100_000;
/** A key without a value is declared again no sooner than this. */
const REDECLARE_MS = 5000;

export type MaintainedArg = string | number | bigint | boolean;

export interface FamilyParts {
  readonly server: Server;
  readonly lookup: Lookup;
  readonly reports: Reports | undefined;
  readonly warnings: Warnings;
  readonly onCall: (outcome: Outcome, key: string) => void;
}

export class Family {
  /** When this process last declared each key. */
  private readonly declaredAt = new Map<string, number>();
  /** The keys that were read since the last renewal. */
  private read = new Set<string>();
  private readonly declaring = new Set<Promise<void>>();
  private readonly renewer: Periodic;

  constructor(
    private readonly parts: FamilyParts,
    private readonly name: string,
    private readonly query: string,
    private readonly idleMs: number,
    private readonly suffix: string,
    private readonly serves: boolean,
  ) {
    this.renewer = new Periodic(Math.min(idleMs / 3, 60_000), () => this.renew());
  }

  key(args: readonly MaintainedArg[]): string {
    const parts = args.map((arg, i) => {
      if (['string', 'number', 'bigint', 'boolean'].includes(typeof arg)) return String(arg).replace(/[\\:]/g, '\\$&');
      throw new KeyError(`argument ${i + 1} of ${this.name} must be a string, a number, a bigint or a boolean`);
    });
    return checkKey([this.name + this.suffix, ...parts].join(':'));
  }

  async get(args: readonly MaintainedArg[]): Promise<unknown> {
    const { lookup, reports, onCall } = this.parts;
    const key = this.key(args);
    const context = currentContext();
    const scope = openScope(context);
    const subject = { key, name: this.name, session: context?.session };
    const startedAt = performance.now();
    if (scope) scope.pending++;
    try {
      const permitted = this.serves && (await lookup.permits(context, undefined));
      const nearby = permitted ? lookup.nearby(key, context) : undefined;
      const [stored] = nearby || !permitted ? [nearby] : await lookup.fetch([key]);
      const rows = stored ? decodeMaintained(stored) : NO_VALUE;
      if (stored !== undefined) this.noteRead(key);
      if (stored && rows !== NO_VALUE) {
        scope?.dependOn(key);
        reports?.hit(subject, performance.now() - startedAt, stored);
        onCall(nearby ? 'local' : 'hit', key);
        return rows;
      }
      onCall(stored === undefined ? 'bypass' : 'miss', key);
      const value = await this.run(args);
      if (stored === undefined) return value;
      reports?.miss(subject, performance.now() - startedAt, undefined);
      const declared = this.declare(key, args);
      // A declaration needs a connection besides the scope's.
      if (!scope) await declared;
      return value;
    } finally {
      if (scope) scope.pending--;
    }
  }

  /** Ends one declaration. The next read declares it again. */
  async unmaintain(args: readonly MaintainedArg[]): Promise<void> {
    const key = this.key(args);
    await this.parts.server.query('SELECT cachematic.unmaintain($1)', [key]);
    this.declaredAt.delete(key);
  }

  async close(): Promise<void> {
    await Promise.all(this.declaring);
    await this.renewer.stop();
    await this.renewer.run();
  }

  private noteRead(key: string): void {
    this.read.add(key);
    if (this.read.size === MAX_DECLARED) void this.renewer.run();
  }

  /** The database makes the JSON, as it does for the maintained value, so a miss and a hit are alike. */
  private async run(args: readonly MaintainedArg[]): Promise<unknown> {
    const text = `SELECT coalesce(jsonb_agg(cachematic_row), '[]') FROM (${this.query}\n) AS cachematic_row`;
    const { rows } = await this.parts.server.pool.query<Row>(textQuery(text, args.map(String)));
    return JSON.parse(rows[0]?.[0] ?? '');
  }

  private async declare(key: string, args: readonly MaintainedArg[]): Promise<void> {
    const { server, warnings } = this.parts;
    const now = performance.now();
    if (now - (this.declaredAt.get(key) ?? -Infinity) < Math.min(REDECLARE_MS, this.idleMs)) return;
    if (this.declaredAt.size >= MAX_DECLARED) this.declaredAt.clear();
    this.declaredAt.set(key, now);
    // One statement, so that no declaration is ever without its expiry.
    const text = `WITH declared AS MATERIALIZED (SELECT cachematic.maintain($1, $2, VARIADIC $3::text[]))
      SELECT cachematic.keep_maintained(ARRAY[$1], $4) FROM declared`;
    const topic = `maintained ${this.name}`;
    const done: Promise<void> = server
      .query(text, [key, this.query, args.map(String), `${this.idleMs} milliseconds`])
      .then(
        () => undefined,
        (error: unknown) => warnings.raise(topic, `${this.name} is not maintained: ${messageOf(error)}`),
      )
      .finally(() => this.declaring.delete(done));
    this.declaring.add(done);
    await done;
  }

  private async renew(): Promise<void> {
    const { server, warnings } = this.parts;
    const keys = [...this.read];
    this.read = new Set();
    try {
      for (let start = 0; start < keys.length && !server.pool.ending; start += BATCH_SIZE) {
        const batch = [keys.slice(start, start + BATCH_SIZE), `${this.idleMs} milliseconds`];
        await server.query('SELECT cachematic.keep_maintained($1, $2)', batch);
      }
    } catch (error) {
      warnings.raise(`renew ${this.name}`, `cannot renew the declarations of ${this.name}: ${messageOf(error)}`);
    }
  }
}
