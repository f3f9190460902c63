-- The messages for bad arguments. test/pgtap/errors.sql has their SQLSTATEs.
\pset tuples_only on
\pset format unaligned
SELECT cachematic.begin_scope(NULL);
SELECT cachematic.begin_scope('');
SELECT cachematic.begin_scope(repeat('k', 4097));
SELECT cachematic.begin_scope('k', ttl => '-1s');
SELECT cachematic.invalidate(NULL);
SELECT cachematic.invalidate('');
SELECT cachematic.invalidate(repeat('k', 4097));
SELECT cachematic.sync('-1s');

-- None of those opened a scope.
SELECT cachematic.end_scope();

-- The longest key and the longest ttl.
SELECT cachematic.begin_scope(repeat('k', 4096), ttl => '178000000 years');
SELECT cachematic.end_scope();

-- A refused begin_scope() leaves the open scopes as they were.
SELECT count(cachematic.begin_scope('level:' || depth)) FROM generate_series(1, 128) depth;
SELECT cachematic.begin_scope('too deep');
SELECT count(cachematic.end_scope()) FROM generate_series(1, 128);
SELECT cachematic.end_scope();
