import { detached } from './context';

/** Settles as `work` does, or rejects after `ms`. */
export function within<T>(ms: number, work: Promise<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    // Timers run before sockets are read. After a long pause of this process, the answer may be waiting there.
    const timer = setTimeout(() => setImmediate(() => reject(new Error(`no answer in ${ms} ms`))), ms);
    work.then(
      (value) => {
        clearTimeout(timer);
        resolve(value);
      },
      (error: Error) => {
        clearTimeout(timer);
        reject(error);
      },
    );
  });
}

const TICKS = 4;

export interface Wait {
  ticks: number;
  readonly expire: (error: Error) => void;
}

/** Many waits of one length on one timer. A timer for each would be a good part of the cost of a hit. */
export class Timeouts {
  private readonly waits = new Set<Wait>();
  private timer: NodeJS.Timeout | undefined;

  constructor(private readonly ms: number) {}

  start(expire: (error: Error) => void): Wait {
    const wait = { ticks: 0, expire };
    this.waits.add(wait);
    this.timer ??= detached(() => setInterval(() => this.tick(), this.ms / TICKS));
    return wait;
  }

  /** False if the wait has already expired. */
  finish(wait: Wait): boolean {
    return this.waits.delete(wait);
  }

  /** Lets the process end. The timer stops by itself once nothing waits. */
  unref(): void {
    this.timer?.unref();
  }

  /** Counting ticks, not time, keeps a pause of this process from passing for silence of its peer. */
  private tick(): void {
    for (const wait of this.waits) {
      if (++wait.ticks > TICKS && this.finish(wait)) wait.expire(new Error(`no answer in ${this.ms} ms`));
    }
    if (this.waits.size > 0) return;
    clearInterval(this.timer);
    this.timer = undefined;
  }
}

export function ignore(): undefined {
  return undefined;
}

/** Background work that never overlaps itself and never keeps the process alive. `work` must not reject. */
export class Periodic {
  private readonly timer: NodeJS.Timeout;
  private running: Promise<void> | undefined;

  constructor(
    ms: number,
    private readonly work: () => Promise<void>,
  ) {
    this.timer = detached(() => setInterval(() => void this.run(), ms).unref());
  }

  /** Starts a round, or joins the one that is running. */
  run(): Promise<void> {
    this.running ??= detached(this.work).finally(() => (this.running = undefined));
    return this.running;
  }

  async stop(): Promise<void> {
    clearInterval(this.timer);
    await this.running;
  }
}
