/**
 * JSON that gives back exactly what it was given. What JSON lacks is written as
 * `{"$cachematic": [type, payload]}`; data that JSON has is written as any other language would write it.
 */
import { types } from 'node:util';

const TAG = '$cachematic';
const MAX_DEPTH = 200;
const INDEX = /^(?:0|[1-9]\d*)$/;

/** A part of a value that would not come back as it went in. */
export class Unencodable extends Error {
  /** Where the part is, as in `.rows[0].author`. */
  path = '';
}

/** Gives the data that stands for an instance of a class, or throws `Unencodable`. */
export type Substitute = (instance: object) => unknown;

export function className(instance: object): string {
  const name = (Object.getPrototypeOf(instance) as { constructor?: { name?: unknown } } | null)?.constructor?.name;
  return typeof name === 'string' && name !== '' ? name : 'an unnamed class';
}

function tagged(type: string, payload: string): string {
  return `{"${TAG}":["${type}",${payload}]}`;
}

function writeNumber(value: number): string {
  if (Object.is(value, -0)) return tagged('number', '"-0"');
  return Number.isFinite(value) ? String(value) : tagged('number', `"${value}"`);
}

function writeMember(value: unknown, step: string | number, depth: number, substitute: Substitute): string {
  try {
    return write(value, depth + 1, substitute);
  } catch (error) {
    if (error instanceof Unencodable && depth < 8) {
      error.path = (typeof step === 'number' ? `[${step}]` : `.${step}`) + error.path;
    }
    throw error;
  }
}

function writeArray(items: readonly unknown[], depth: number, substitute: Substitute): string {
  let text = '';
  for (let i = 0; i < items.length; i++) text += (i > 0 ? ',' : '') + writeMember(items[i], i, depth, substitute);
  return `[${text}]`;
}

function writeRecord(record: object, depth: number, substitute: Substitute): string {
  if (Object.hasOwn(record, TAG)) return tagged('object', writeArray(Object.entries(record), depth, substitute));
  let text = '';
  for (const name of Reflect.ownKeys(record)) {
    const property = Object.getOwnPropertyDescriptor(record, name);
    if (typeof name === 'symbol' || !property?.enumerable || !('value' in property)) {
      // A getter can read the database later, outside the scope; a hidden property would be lost.
      throw new Unencodable(`an object whose property ${String(name)} is a getter, hidden or named by a symbol`);
    }
    text += `${text ? ',' : ''}${JSON.stringify(name)}:${writeMember(property.value, name, depth, substitute)}`;
  }
  return `{${text}}`;
}

function writeObject(value: object, depth: number, substitute: Substitute): string {
  if (depth > MAX_DEPTH) throw new Unencodable(`a cycle, or data nested more than ${MAX_DEPTH} deep`);
  if (types.isProxy(value)) throw new Unencodable('a proxy');
  if (Array.isArray(value) && className(value) === 'Array') {
    // Indexes are listed first.
    const last = Object.keys(value).at(-1);
    if (last !== undefined && !INDEX.test(last)) throw new Unencodable(`an array with the property ${last}`);
    return writeArray(value, depth, substitute);
  }
  // Not compared with Object.prototype, as test runners give each file a realm of its own.
  const prototype: unknown = Object.getPrototypeOf(value);
  if (prototype === null || (Object.getPrototypeOf(prototype) === null && className(value) === 'Object')) {
    return writeRecord(value, depth, substitute);
  }
  if (Buffer.isBuffer(value)) return tagged('bytes', `"${value.toString('base64')}"`);
  const name = className(value);
  const [added] = name === 'Date' || name === 'Map' || name === 'Set' ? Object.keys(value) : [];
  if (added !== undefined) throw new Unencodable(`a ${name} with the property ${added}`);
  if (name === 'Date' && types.isDate(value)) return tagged('date', JSON.stringify(value));
  if (name === 'Map' && types.isMap(value)) return tagged('map', writeArray([...value], depth, substitute));
  if (name === 'Set' && types.isSet(value)) return tagged('set', writeArray([...value], depth, substitute));
  return tagged('instance', write([name, substitute(value)], depth + 1, substitute));
}

function write(value: unknown, depth: number, substitute: Substitute): string {
  switch (typeof value) {
    case 'string':
    case 'boolean':
      return JSON.stringify(value);
    case 'number':
      return writeNumber(value);
    case 'bigint':
      return tagged('bigint', `"${value}"`);
    case 'undefined':
      return tagged('undefined', 'null');
    case 'object':
      return value === null ? 'null' : writeObject(value, depth, substitute);
    default:
      throw new Unencodable(`a ${typeof value}`);
  }
}

/** Two values give the same text only if they are alike, the order of their properties included. */
export function stringify(value: unknown, substitute: Substitute): string {
  return write(value, 0, substitute);
}

function untag(type: unknown, payload: unknown): unknown {
  if (type === 'undefined') return undefined;
  if (type === 'date' && payload === null) return new Date(NaN);
  if (typeof payload === 'string') {
    if (type === 'date') return new Date(payload);
    if (type === 'bytes') return Buffer.from(payload, 'base64');
    if (type === 'bigint') return BigInt(payload);
    if (type === 'number') return Number(payload);
  } else if (Array.isArray(payload)) {
    const items = payload.map(revive);
    if (type === 'set') return new Set(items);
    if (type === 'map') return new Map(items as [unknown, unknown][]);
    if (type === 'object') return Object.fromEntries(items as [string, unknown][]);
  }
  throw new SyntaxError(`unknown ${TAG} type`);
}

function revive(value: unknown): unknown {
  if (typeof value !== 'object' || value === null) return value;
  if (Array.isArray(value)) return value.map(revive);
  const record = value as Record<string, unknown>;
  if (Object.hasOwn(record, TAG)) return untag(...(record[TAG] as [unknown, unknown]));
  for (const name of Object.keys(record)) {
    const member = record[name];
    if (typeof member === 'object') record[name] = revive(member);
  }
  return record;
}

/** The inverse of `stringify`. Throws on damaged text. */
export function parse(text: string): unknown {
  const value: unknown = JSON.parse(text);
  return text.includes(TAG) ? revive(value) : value;
}
