-- The names and types that applications rely on.
\ir setup.psql
SELECT plan(18);

SELECT is(pg_get_function_arguments(name::regproc) || ' -> ' || pg_get_function_result(name::regproc), signature, name)
FROM (VALUES
  ('cachematic.begin_scope', 'key text, name text DEFAULT NULL::text, ttl interval DEFAULT NULL::interval -> void'),
  ('cachematic.end_scope', ' -> boolean'),
  ('cachematic.abort_scope', ' -> void'),
  ('cachematic.last_refusal', ' -> text'),
  ('cachematic.depend_on', 'key text -> void'),
  ('cachematic.invalidate', 'key text -> void'),
  ('cachematic.flush', ' -> void'),
  ('cachematic.sync', 'timeout interval DEFAULT ''00:00:05''::interval -> boolean'),
  ('cachematic.log_full_rows', 'relation regclass -> integer'),
  ('cachematic.log_full_rows_in', 'schema regnamespace -> integer'),
  ('cachematic.maintain', 'key text, query text, VARIADIC args text[] DEFAULT ''{}''::text[] -> void'),
  ('cachematic.unmaintain', 'key text -> boolean'),
  ('cachematic.keep_maintained', 'keys text[], idle interval -> text[]')
) expected (name, signature);

SELECT is_empty($$
  SELECT proname FROM pg_proc
  WHERE pronamespace = 'cachematic'::regnamespace AND (provolatile <> 'v' OR proparallel = 's')
    AND proname IN ('begin_scope', 'end_scope', 'abort_scope', 'depend_on', 'invalidate', 'flush', 'sync')
$$, 'calls with effects are neither folded nor sent to parallel workers');

SELECT set_has($$ SELECT attname::text, atttypid::regtype::text FROM pg_attribute
                  WHERE attrelid = 'cachematic.status'::regclass $$,
               $$ VALUES ('state', 'text'), ('detail', 'text'), ('hint', 'text'), ('namespace', 'text'),
                         ('pid', 'integer'), ('entries', 'bigint'), ('memory_bytes', 'bigint'), ('lag', 'interval'),
                         ('lag_bytes', 'bigint'), ('last_error', 'text'), ('drops', 'bigint'), ('flushes', 'bigint') $$,
               'the columns of status');
SELECT results_eq('SELECT state FROM cachematic.status', ARRAY['running'], 'status has one row');
SELECT matches(backend_type, '^cachematic', 'status names the invalidator')
FROM pg_stat_activity JOIN cachematic.status USING (pid);
SELECT results_eq('SELECT temporary FROM pg_replication_slots JOIN cachematic.status ON active_pid = pid', ARRAY[true],
                  'its slot cannot outlive it');

SELECT * FROM finish();
