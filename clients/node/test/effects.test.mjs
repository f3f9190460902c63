import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { effectsOf } from '../dist/postgres/effects.js';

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
