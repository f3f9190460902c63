\pset tuples_only on
\pset format unaligned
-- A scope spans transactions.
SELECT cachematic.begin_scope('spanning');
BEGIN;
SELECT price FROM items WHERE id = 1;
COMMIT;
SELECT price FROM items WHERE id = 2;
SELECT cachematic.end_scope(), cachematic.last_refusal() IS NULL;

-- A rollback closes the scopes begun inside it.
BEGIN;
SELECT cachematic.begin_scope('rolled back');
ROLLBACK;
SELECT cachematic.end_scope();

BEGIN;
SELECT cachematic.begin_scope('before the savepoint');
SAVEPOINT s;
SELECT cachematic.begin_scope('after the savepoint');
ROLLBACK TO s;
SELECT cachematic.end_scope(), cachematic.last_refusal();
COMMIT;
SELECT cachematic.end_scope();

-- So does DISCARD ALL.
SELECT cachematic.begin_scope('discarded');
DISCARD ALL;
SELECT cachematic.end_scope();

-- An outer scope is refused if an inner one is refused or aborted.
SELECT cachematic.begin_scope('outer', ttl => '1 min'), cachematic.begin_scope('inner');
SELECT random() < 2;
SELECT cachematic.end_scope();
SELECT cachematic.end_scope(), cachematic.last_refusal();

SELECT cachematic.begin_scope('outer'), cachematic.begin_scope('inner'), cachematic.abort_scope();
SELECT cachematic.end_scope(), cachematic.last_refusal();

-- depend_on() needs a live entry.
SELECT cachematic.sync('60s');
SELECT cachematic.begin_scope('dependent'), cachematic.depend_on('spanning');
SELECT cachematic.end_scope();

SELECT cachematic.invalidate('spanning');
SELECT cachematic.sync('60s');
SELECT cachematic.begin_scope('dependent'), cachematic.depend_on('spanning');
SELECT cachematic.end_scope(), cachematic.last_refusal();

-- For transaction poolers.
SET cachematic.require_transaction = on;
SELECT cachematic.begin_scope('pooled');
\echo :LAST_ERROR_SQLSTATE
BEGIN;
SELECT cachematic.begin_scope('pooled');
SELECT cachematic.end_scope();
COMMIT;
