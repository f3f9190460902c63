import type { Channel, Listener } from './redis/channel';

/** The in-process tier: stored bytes, least recently used first. Each hit decodes a copy of its own. */
export class LocalTier implements Listener {
  private readonly values = new Map<string, Buffer>();
  private bytes = 0;

  constructor(
    private readonly channel: Channel,
    private readonly maxEntries: number,
    private readonly maxBytes: number,
  ) {
    channel.open(this);
  }

  get(key: string): Buffer | undefined {
    const stored = this.values.get(key);
    if (stored === undefined || !this.channel.trusted) return undefined;
    this.values.delete(key);
    this.values.set(key, stored);
    return stored;
  }

  /** Only for a value that was read from Redis under a watch that is intact. */
  put(key: string, stored: Buffer): void {
    this.dropped(key);
    if (key.length + stored.length > this.maxBytes) return;
    // A reply is a slice of a socket's buffer, and would keep all of that alive.
    const copy = Buffer.allocUnsafeSlow(stored.length);
    stored.copy(copy);
    this.values.set(key, copy);
    this.bytes += key.length + copy.length;
    for (const oldest of this.values.keys()) {
      if (this.values.size <= this.maxEntries && this.bytes <= this.maxBytes) break;
      this.dropped(oldest);
    }
  }

  dropped(key: string): void {
    const stored = this.values.get(key);
    if (stored === undefined) return;
    this.values.delete(key);
    this.bytes -= key.length + stored.length;
  }

  reset(): void {
    this.values.clear();
    this.bytes = 0;
  }
}
