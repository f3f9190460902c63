import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { runInNewContext } from 'node:vm';
import { decode, encode, NO_VALUE } from '../dist/values.js';

describe('the stored form', () => {
  const leaves = [
    ...[null, undefined, true, 0, -0, 1.5e300, NaN, -Infinity, 2n ** 70n, '', 'é\0\ud800"', '$cachematic'],
    ...[new Date(-1e14), Buffer.from([0, 255]), JSON.parse('{"__proto__": {"a": 1}}')],
  ];
  const names = ['a', '$cachematic', '__proto__', 'constructor', 'toJSON', '1'];

  it('gives back any nesting of the supported types', () => {
    let seed = 1;
    const pick = (n) => (seed = (seed * 48271) % 2147483647) % n;
    const any = (depth) => {
      if (depth === 0 || pick(4) === 0) return leaves[pick(leaves.length)];
      const items = Array.from({ length: pick(4) }, () => any(depth - 1));
      const pairs = items.map((item) => [names[pick(names.length)], item]);
      return [items, new Set(items), new Map(pairs), Object.fromEntries(pairs)][pick(4)];
    };
    for (let i = 0; i < 2000; i++) {
      const value = any(4);
      const stored = encode(value, Infinity);
      assert.ok(Buffer.isBuffer(stored), stored);
      assert.deepEqual(decode(stored), value);
    }
  });

  it('is plain JSON for plain data, from any realm', () => {
    for (const value of [{ a: [1, 'é', null] }, runInNewContext(`({ a: [1, 'é', null] })`)]) {
      assert.equal(encode(value, 100).toString(), 'cm1j{"a":[1,"é",null]}');
    }
  });

  it('says what it cannot hold, and where', () => {
    const cycle = {};
    cycle.self = cycle;
    const lazy = Object.defineProperty({}, 'author', { get: () => assert.fail(), enumerable: true });
    for (const [value, reason] of [
      [{ rows: [{ next: Promise.resolve() }] }, /value\.rows\[0\]\.next is a promise/],
      [(async function* () {})(), /a stream or an iterator/],
      [[new (class Post {})()], /\[0\] is an instance of Post/],
      [new (class Rows extends Array {})(), /an instance of Rows/],
      [Object.assign([1], { total: 9 }), /an array with the property total/],
      [Object.assign(new Map(), { total: 9 }), /a Map with the property total/],
      [{ load() {} }, /\.load is a function/],
      [lazy, /author is a getter/],
      [new Proxy({}, {}), /a proxy/],
      [cycle, /a cycle/],
      ['x'.repeat(100), /106 bytes and maxValueBytes is 100/],
    ]) {
      assert.match(encode(value, 100), reason);
    }
  });

  it('reads nothing else', () => {
    const others = ['', 'cm1', 'cm1j', 'cm1j{', 'cm2j1', 'cm1p1', '[1]', 'cm1j"\xff"', 'cm1j{"$cachematic":["x",1]}'];
    for (const text of others) assert.equal(decode(Buffer.from(text, 'latin1')), NO_VALUE, text);
  });
});
