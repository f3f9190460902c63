-- Each bad call has a SQLSTATE that a program can act on.
\ir setup.psql
SELECT plan(19);

SELECT throws_ok('SELECT cachematic.' || call, sqlstate::char(5), NULL, call)
FROM (VALUES
  ('begin_scope(NULL)', '22004'),
  ('begin_scope('''')', '22023'),
  ('begin_scope(repeat(''k'', 4097))', '54000'),
  ('begin_scope(repeat(''é'', 2049))', '54000'),
  ('begin_scope(''k'', repeat(''n'', 257))', '54000'),
  ('begin_scope(''k'', ttl => ''-1 microsecond'')', '22023'),
  ('begin_scope(''k'', ttl => ''-178000000 years'')', '22023'),
  ('begin_scope(''k'') FROM generate_series(1, 129)', '54000'),
  ('begin_scope(''k''), cachematic.depend_on(NULL)', '22004'),
  ('begin_scope(''k''), cachematic.depend_on('''')', '22023'),
  ('begin_scope(''k''), cachematic.depend_on(repeat(''k'', 4097))', '54000'),
  ('invalidate(NULL)', '22004'),
  ('invalidate('''')', '22023'),
  ('invalidate(repeat(''k'', 4097))', '54000'),
  ('sync(''-1s'')', '22023'),
  ('end_scope()', '55000')
) expected (call, sqlstate);

SELECT lives_ok($$ SELECT cachematic.begin_scope(repeat('k', 4096)), cachematic.end_scope() $$, 'the longest key');
SELECT lives_ok($$ SELECT cachematic.begin_scope('k', repeat('n', 256)), cachematic.end_scope() $$, 'the longest name');
SELECT lives_ok($$ SELECT cachematic.invalidate('never cached') $$, 'invalidating an unknown key');

SELECT * FROM finish();
