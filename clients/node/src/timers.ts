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
