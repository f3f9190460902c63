/** Figures for the server's statistics and advice. They are counted in memory and sent in the background. */
import { createHash } from 'node:crypto';
import type { Server } from './postgres/server';
import { Periodic } from './timers';
import { messageOf, type Warnings } from './warnings';

const BATCH_SIZE = 1000;
const MAX_DIGESTS = 64;
/** Past this many unsent tallies, calls for further keys go uncounted. */
const MAX_TALLIES = 20 * BATCH_SIZE;

/** One object of the argument of `cachematic.report()`. */
interface Tally {
  key: string;
  name: string;
  session: string | undefined;
  hits: number;
  misses: number;
  hit_seconds: number;
  seconds: number;
  bytes: number | undefined;
  digests: string[];
  audits: number;
  mismatches: number;
}

/** Whose call is counted. */
export interface Subject {
  readonly key: string;
  readonly name: string;
  readonly session: string | undefined;
}

export function digest(data: Buffer | string): string {
  return createHash('sha256').update(data).digest('hex').slice(0, 16);
}

export class Reports {
  private tallies = new Map<string, Tally>();
  private full: Tally[] = [];
  private readonly sender: Periodic;

  constructor(
    private readonly server: Server,
    private readonly warnings: Warnings,
    intervalMs: number,
  ) {
    this.sender = new Periodic(intervalMs, () => this.send());
  }

  hit(subject: Subject, ms: number, stored: Buffer): void {
    const tally = this.tally(subject);
    if (!tally) return;
    tally.hits++;
    tally.hit_seconds += ms / 1000;
    tally.bytes = stored.length;
  }

  miss(subject: Subject, ms: number, stored: Buffer | undefined): void {
    const tally = this.tally(subject);
    if (!tally) return;
    tally.misses++;
    tally.seconds += ms / 1000;
    if (!stored) return;
    tally.bytes = stored.length;
    tally.digests.push(digest(stored));
    if (tally.digests.length < MAX_DIGESTS) return;
    // The rest goes in a further object, so that each miss keeps its digest.
    this.full.push(tally);
    this.tallies.delete(identity(subject));
  }

  audit(subject: Subject, mismatch: boolean): void {
    const tally = this.tally(subject);
    if (!tally) return;
    tally.audits++;
    if (mismatch) tally.mismatches++;
  }

  async close(): Promise<void> {
    // The first may only join a round that began before the last calls were counted.
    await this.sender.run();
    if (this.tallies.size + this.full.length > 0) await this.sender.run();
    await this.sender.stop();
  }

  private tally(subject: Subject): Tally | undefined {
    const id = identity(subject);
    let tally = this.tallies.get(id);
    if (tally) return tally;
    const unsent = this.tallies.size + this.full.length;
    if (unsent >= MAX_TALLIES) return undefined;
    if (unsent === MAX_TALLIES / 2) setImmediate(() => void this.sender.run());
    const counts = { hits: 0, misses: 0, hit_seconds: 0, seconds: 0, audits: 0, mismatches: 0 };
    tally = { ...subject, ...counts, bytes: undefined, digests: [] };
    this.tallies.set(id, tally);
    return tally;
  }

  private async send(): Promise<void> {
    const unsent = [...this.full, ...this.tallies.values()];
    this.tallies = new Map();
    this.full = [];
    try {
      for (let start = 0; start < unsent.length && !this.server.pool.ending; start += BATCH_SIZE) {
        const batch = JSON.stringify(unsent.slice(start, start + BATCH_SIZE));
        await this.server.query('SELECT cachematic.report($1)', [batch]);
        this.warnings.clear('report');
      }
    } catch (error) {
      this.warnings.raise('report', `cannot report figures: ${messageOf(error)}`);
    }
  }
}

function identity({ key, session }: Subject): string {
  return session === undefined ? key : `${key}\0${session}`;
}
