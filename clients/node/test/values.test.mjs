import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { runInNewContext } from 'node:vm';
import { effectsOf } from '../dist/postgres/effects.js';
import { Heartbeats, slotOf } from '../dist/redis/slots.js';
import { parseRedisUrl } from '../dist/redis/url.js';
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

describe('the effects of a statement', () => {
  for (const [expected, ...statements] of [
    ['', 'SELECT count(*) FROM t WHERE a IN (1);', `/* delete */ (select 'a; update', "into", $x$;drop$x$, e'\\';x')`],
    ['mayWrite', 'select f (1)', 'select "F"(1)', 'WITH d AS (DELETE FROM t) SELECT 1', 'EXECUTE p', undefined],
    ['writes mayWrite', 'insert into t values (1)', 'select 1; -- x\n update t set a = 1', 'CALL p()', 'DISCARD ALL'],
    ['stateful', 'BEGIN', 'set local role x', `select set_config('a.b', 'c', false)`, 'select 1; commit'],
    ['mayWrite stateful', 'BEGIN ISOLATION LEVEL REPEATABLE READ'],
  ]) {
    it(expected || 'none', () => {
      for (const text of statements) {
        const found = Object.entries(effectsOf(text)).flatMap(([name, set]) => (set ? [name] : []));
        assert.equal(found.join(' '), expected, text);
      }
    });
  }
});

describe('Redis URLs', () => {
  it('have the forms that the server takes', () => {
    const plain = { topology: 'single', tls: false, db: 0 };
    assert.deepEqual(parseRedisUrl('redis://h'), { ...plain, endpoints: [{ host: 'h', port: 6379 }] });
    assert.deepEqual(parseRedisUrl('REDISS://u:p%2F:@[::1]:7/2'), {
      ...{ topology: 'single', tls: true, db: 2, username: 'u', password: 'p/:' },
      endpoints: [{ host: '::1', port: 7 }],
    });
    assert.deepEqual(parseRedisUrl('redis+unix://:p@/a@b%20c?db=4'), {
      ...{ ...plain, db: 4, password: 'p', socket: '/a@b c', endpoints: [] },
    });
    const sentinel = parseRedisUrl('rediss+sentinel://a,b:1/my%20shop/5?sentinel_username=u&sentinel_password=%26');
    assert.deepEqual(sentinel, {
      ...{ topology: 'sentinel', tls: true, db: 5, service: 'my shop', sentinelUsername: 'u', sentinelPassword: '&' },
      endpoints: [
        { host: 'a', port: 26379 },
        { host: 'b', port: 1 },
      ],
    });
  });

  it('are refused with the cause, and without the password', () => {
    for (const [url, cause] of [
      ['http://:secret@h', /must start with/],
      ['redis://:secret/x@h', /%2F/],
      ['redis://:secret%@h', /percent/],
      ['redis://:secret@a,b', /several hosts/],
      ['redis://:secret@', /host/],
      ['redis://::1', /brackets/],
      ['redis://h:65536', /port/],
      ['redis://h/x', /database/],
      ['redis://h?password=secret', /option/],
      ['redis+cluster://h/1', /other than 0/],
      ['redis+sentinel://h', /service/],
      ['unix://file', /absolute/],
      [`redis://${'h'.repeat(9000)}`, /8192/],
      [undefined, /missing/],
    ]) {
      assert.throws(
        () => parseRedisUrl(url),
        (error) => cause.test(error.message) && !error.message.includes('secret'),
        url,
      );
    }
  });
});

describe('hash slots', () => {
  it('follow the check value of CRC-16/XMODEM, and hash tags', () => {
    assert.equal(slotOf('123456789'), 0x31c3);
    assert.equal(slotOf('a{123456789}{b}'), 0x31c3);
    assert.notEqual(slotOf('{}{123456789}'), 0x31c3);
  });

  it('each have a heartbeat, whatever braces the namespace has', () => {
    for (const namespace of ['n', '{shop}', 'a{', 'a{}']) {
      const heartbeats = new Heartbeats(namespace);
      for (const key of ['k', '{k}', 'é}', '{}']) {
        const slot = slotOf(`${namespace}:${key}`);
        assert.equal(slotOf(heartbeats.in(slot)), slot);
      }
    }
  });
});
