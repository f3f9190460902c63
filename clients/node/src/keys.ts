/** Keys: the same in every process, and different whenever the arguments differ. */
import { createHash } from 'node:crypto';
import { className, stringify, Unencodable } from './json';

const MAX_KEY_BYTES = 4096;
const MAX_READABLE_LENGTH = 200;
const LONE_SURROGATE = /\p{Surrogate}/u;

/** A call whose key cannot be made. */
export class KeyError extends TypeError {
  override name = 'KeyError';
}

/** Lets an instance of a class be an argument, or the `this`, of a cached function. */
export interface Keyed {
  /** Plain data that covers every field that a cached function reads. */
  cacheKey(): unknown;
}

function keyOfInstance(instance: object): unknown {
  const { cacheKey } = instance as Partial<Keyed>;
  if (typeof cacheKey === 'function') return cacheKey.call(instance);
  // Its own fields are not enough: private fields and closures are out of sight.
  throw new Unencodable(`an instance of ${className(instance)} without a cacheKey() method`);
}

/** The stable form of one input of the function `name`. `label` is a description, or an argument's index. */
export function keyPart(name: string, label: string | number, value: unknown): string {
  try {
    return stringify(value, keyOfInstance);
  } catch (error) {
    if (!(error instanceof Unencodable)) throw error;
    const input = typeof label === 'number' ? `argument ${label + 1}` : label;
    throw new KeyError(
      `cannot make a key for ${name}: ${input}${error.path && ` at ${error.path}`} is ${error.message}, ` +
        'which has no stable form; pass plain data or set the key option',
    );
  }
}

/** Shortens the variable part of a key. No JSON text starts with `#`, so a hash cannot collide with one. */
export function abridge(text: string): string {
  return text.length <= MAX_READABLE_LENGTH ? text : `#${createHash('sha256').update(text).digest('base64url')}`;
}

/** Refuses text that PostgreSQL cannot hold, or that would reach Redis as some other text. */
export function checkKey(key: unknown, what = 'a key'): string {
  if (typeof key !== 'string' || key === '') throw new KeyError(`${what} must be a string that is not empty`);
  if (key.length > MAX_KEY_BYTES / 3 && Buffer.byteLength(key) > MAX_KEY_BYTES) {
    throw new KeyError(`${what} may take ${MAX_KEY_BYTES} bytes, and this one takes ${Buffer.byteLength(key)}`);
  }
  if (key.includes('\0') || LONE_SURROGATE.test(key)) {
    throw new KeyError(`${what} may hold no NUL and no lone surrogate: ${JSON.stringify(key)}`);
  }
  return key;
}

/** The name that the server gives a scope by default. */
export function nameOfKey(key: string): string {
  return key.split(':', 1)[0] ?? key;
}
