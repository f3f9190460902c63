const MAX_TOPICS = 1000;

export function messageOf(error: unknown): string {
  if (error instanceof AggregateError && error.errors.length > 0) return messageOf(error.errors[0]);
  if (!(error instanceof Error)) return String(error);
  const { hint } = error as { hint?: unknown };
  return typeof hint === 'string' ? `${error.message} (${hint})` : error.message;
}

/** Says each thing once, and again only after it has been put right. */
export class Warnings {
  private readonly standing = new Set<string>();

  constructor(private readonly emit: (message: string) => void) {}

  raise(topic: string, message: string): void {
    if (this.standing.has(topic) || this.standing.size >= MAX_TOPICS) return;
    this.standing.add(topic);
    // A handler that throws must not leave a lease or a scope behind.
    queueMicrotask(() => this.emit(message));
  }

  clear(topic: string): void {
    this.standing.delete(topic);
  }
}
