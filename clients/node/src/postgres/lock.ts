/** A first-come, first-served lock whose waiters can be sent on without it. */
export class Lock {
  private held = false;
  private waived = false;
  private readonly waiters: ((granted: boolean) => void)[] = [];

  get free(): boolean {
    return !this.held;
  }

  get contended(): boolean {
    return this.waiters.length > 0;
  }

  /** True: the caller holds the lock and must release it. False: it was waived. */
  acquire(): Promise<boolean> {
    if (this.waived) return Promise.resolve(false);
    if (this.held) return new Promise((resolve) => this.waiters.push(resolve));
    this.held = true;
    return Promise.resolve(true);
  }

  release(): void {
    this.waived = false;
    const next = this.waiters.shift();
    if (next) next(true);
    else this.held = false;
  }

  /** Nobody waits for the present holder any more. */
  waive(): void {
    this.waived = this.held;
    for (const waiter of this.waiters.splice(0)) waiter(false);
  }
}
