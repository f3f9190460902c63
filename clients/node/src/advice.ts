import type { Server } from './postgres/server';
import { Periodic } from './timers';
import { messageOf, type Warnings } from './warnings';

/** The names that the server advises to cache, read in the background once a function in auto mode asks. */
export class Advice {
  private advised = new Set<string | null | undefined>();
  private reader: Periodic | undefined;
  private closed = false;

  constructor(
    private readonly server: Server,
    private readonly warnings: Warnings,
    private readonly intervalMs: number,
  ) {}

  favours(name: string): boolean {
    if (!this.reader && !this.closed) {
      this.reader = new Periodic(this.intervalMs, () => this.read());
      void this.reader.run();
    }
    return this.advised.has(name);
  }

  async close(): Promise<void> {
    this.closed = true;
    await this.reader?.stop();
  }

  private async read(): Promise<void> {
    if (this.server.pool.ending) return;
    try {
      const rows = await this.server.query(`SELECT name FROM cachematic.advice WHERE verdict = 'cache'`);
      this.advised = new Set(rows.map(([name]) => name));
      this.warnings.clear('advice');
    } catch (error) {
      this.warnings.raise('advice', `cannot read the advice, so auto mode keeps to the last: ${messageOf(error)}`);
    }
  }
}
