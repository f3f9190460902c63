import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { Heartbeats, slotOf } from '../dist/redis/slots.js';
import { parseRedisUrl } from '../dist/redis/url.js';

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
