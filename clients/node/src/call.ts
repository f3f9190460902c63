import type { PoolClient } from 'pg';
import type { Policy } from './options';

/** One request for a value. */
export interface Call {
  readonly key: string;
  readonly policy: Policy;
  /** The connection among the arguments, if there is one. */
  readonly client: PoolClient | undefined;
  compute(): unknown;
  /** False if the caller has changed the arguments since the key was made. */
  matchesKey(): boolean;
}
