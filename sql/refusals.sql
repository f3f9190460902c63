\pset tuples_only on
\pset format unaligned
CREATE TEMP TABLE scratchpad (id int);
CREATE UNLOGGED TABLE sessions (id int);
CREATE VIEW over_sessions AS TABLE sessions;
CREATE SEQUENCE tickets;
CREATE EXTENSION file_fdw;
CREATE SERVER files FOREIGN DATA WRAPPER file_fdw;
CREATE FOREIGN TABLE outside (id int) SERVER files OPTIONS (filename '/dev/null');
CREATE FUNCTION moment() RETURNS timestamptz STABLE LANGUAGE plpgsql AS 'BEGIN RETURN now(); END';
SELECT lo_from_bytea(424242, 'large');
SELECT cachematic.sync('60s');

-- Writes and row locks.
SELECT verdict('UPDATE items SET price = price WHERE id = 5');
SELECT verdict('WITH gone AS (DELETE FROM items WHERE id = 0 RETURNING id) TABLE gone');
SELECT verdict('SELECT * FROM items FOR SHARE');
SELECT verdict('CREATE TABLE made_in_scope ()');

-- The transaction's own uncommitted writes.
BEGIN;
UPDATE items SET price = 0 WHERE id = 1;
SELECT verdict('SELECT price FROM items WHERE id = 1');
ROLLBACK;

-- A failed statement, even one whose error was caught.
SELECT cachematic.begin_scope('failed');
SELECT price / 0 FROM items;
SELECT cachematic.end_scope(), cachematic.last_refusal();
SELECT verdict('DO $$ BEGIN PERFORM price / 0 FROM items; EXCEPTION WHEN division_by_zero THEN END $$');

-- What logical decoding cannot see. A ttl does not help.
SELECT verdict('TABLE scratchpad', '1 min');
SELECT verdict('TABLE sessions', '1 min');
SELECT verdict('TABLE over_sessions', '1 min');
SELECT verdict('TABLE outside', '1 min');
SELECT verdict('TABLE tickets', '1 min');
SELECT verdict('SELECT lo_get(424242)');

-- A cursor whose rows were read before the scope began.
DECLARE held CURSOR WITH HOLD FOR TABLE items;
SELECT verdict('FETCH held');
CLOSE held;

-- What no commit announces is admitted only with a ttl.
SELECT cachematic.sync('60s');
SELECT verdict(statement), verdict(statement || ' ', '1 min')
FROM unnest(ARRAY['SELECT now()', 'SELECT current_date', 'SELECT moment()', 'SELECT random()',
                  'SELECT * FROM items TABLESAMPLE SYSTEM (50)', 'SELECT count(*) FROM pg_class',
                  'SELECT pg_stat_get_numscans(1259)']) statement;

-- Everything else is admitted.
SELECT verdict('SELECT a.id, rank() OVER (ORDER BY b.price) FROM items a JOIN items b ON b.id = a.id + 1');
SELECT verdict('WITH RECURSIVE r AS (SELECT 1 AS n UNION SELECT id FROM items JOIN r ON id = n + 1) TABLE r');
SELECT verdict('SELECT to_char(price, ''999''), to_jsonb(items) FROM items');
SET force_parallel_mode = on;
SELECT cachematic.begin_scope('parallel and copy');
SELECT sum(price) FROM items;
COPY items (id) TO STDOUT;
SELECT cachematic.end_scope();
RESET force_parallel_mode;
