/** The stored forms, which every client shares. */
import { isUtf8 } from 'node:buffer';
import { randomBytes } from 'node:crypto';
import { className, parse, stringify, Unencodable } from './json';

const JSON_FORM = 'cm1j';
const JSON_FORM_WORD = Buffer.from(JSON_FORM).readUInt32BE();
const LEASE = '\0lease:';
const OPEN_BRACKET = 0x5b;

export const NO_VALUE = Symbol('no value');

function refuseInstance(instance: object): never {
  if ('then' in instance) throw new Unencodable('a promise or a query that has not run');
  if (Symbol.asyncIterator in instance || 'next' in instance) throw new Unencodable('a stream or an iterator');
  throw new Unencodable(`an instance of ${className(instance)}`);
}

/** The stored form of a value, or the reason why it has none. */
export function encode(value: unknown, maxBytes: number): Buffer | string {
  try {
    const stored = Buffer.from(JSON_FORM + stringify(value, refuseInstance));
    return stored.length <= maxBytes
      ? stored
      : `its value takes ${stored.length} bytes and maxValueBytes is ${maxBytes}`;
  } catch (error) {
    if (error instanceof Unencodable) return `value${error.path} is ${error.message}; return plain data`;
    return `its value cannot be written as JSON: ${String(error)}`;
  }
}

function textOf(stored: Buffer, start: number): string {
  const text = stored.toString('utf8', start);
  // Damaged bytes decode to this character, so text without it needs no check.
  if (text.includes('\ufffd') && !isUtf8(stored)) throw new SyntaxError('not UTF-8');
  return text;
}

/** The value in stored bytes, or `NO_VALUE`. */
export function decode(stored: Buffer): unknown {
  if (stored.length <= JSON_FORM.length || stored.readUInt32BE() !== JSON_FORM_WORD) return NO_VALUE;
  try {
    return parse(textOf(stored, JSON_FORM.length));
  } catch {
    return NO_VALUE;
  }
}

/** A maintained value is a bare JSON array, written by the server. */
export function decodeMaintained(stored: Buffer): unknown {
  if (stored[0] !== OPEN_BRACKET) return NO_VALUE;
  try {
    return JSON.parse(textOf(stored, 0));
  } catch {
    return NO_VALUE;
  }
}

export function newLease(): string {
  return LEASE + randomBytes(16).toString('hex');
}

/** The lease that the stored bytes are, if they are one. */
export function asLease(stored: Buffer | null): string | undefined {
  return stored?.toString('latin1', 0, LEASE.length) === LEASE ? stored.toString('latin1') : undefined;
}
