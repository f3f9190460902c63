/** Who has written what, so that each request reads its own writes. */
import type { PoolClient } from 'pg';
import { inTransaction } from './driver';

export class Request {
  /** Rises with each transaction of this request that may have committed a write. */
  commits = 0;
  /** Connections on which a write of this request is not yet committed or rolled back. */
  readonly writers = new Set<PoolClient>();
}

const uncommitted = new WeakMap<PoolClient, Set<Request>>();

export function hasUncommittedWrites(client: PoolClient): boolean {
  return uncommitted.has(client);
}

/** Call just before a statement that may write is sent. */
export function noteWrite(client: PoolClient, request: Request | undefined): void {
  const requests = uncommitted.get(client) ?? awaitTransactionEnd(client);
  if (!request) return;
  requests.add(request);
  request.writers.add(client);
}

/** Call for a statement that has already run. */
export function notePastWrite(client: PoolClient, request: Request | undefined): void {
  if (inTransaction(client)) noteWrite(client, request);
  else if (request) request.commits++;
}

function awaitTransactionEnd(client: PoolClient): Set<Request> {
  const requests = new Set<Request>();
  const ended = (): void => {
    client.off('drain', drained).off('end', ended);
    uncommitted.delete(client);
    for (const request of requests) {
      request.writers.delete(client);
      request.commits++;
    }
  };
  const drained = (): void => {
    if (!inTransaction(client)) ended();
  };
  client.on('drain', drained).on('end', ended);
  uncommitted.set(client, requests);
  return requests;
}
