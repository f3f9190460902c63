\echo Use "CREATE EXTENSION cachematic" to load this file. \quit

-- The schema may have been there before, and is on this script's search path. Whoever could put a function or an
-- operator in it could have that run by a superuser.
DO $$ BEGIN
  IF EXISTS (
    SELECT FROM (SELECT oid, nspowner FROM pg_catalog.pg_namespace
                 UNION ALL SELECT pronamespace, proowner FROM pg_catalog.pg_proc
                 UNION ALL SELECT oprnamespace, oprowner FROM pg_catalog.pg_operator) object (schema, owner)
    JOIN pg_catalog.pg_roles ON oid OPERATOR(pg_catalog.=) owner
    WHERE schema OPERATOR(pg_catalog.=) 'cachematic'::pg_catalog.regnamespace::pg_catalog.oid AND NOT rolsuper
  ) THEN
    RAISE insufficient_privilege USING
      MESSAGE = 'schema "cachematic", or a function or operator in it, belongs to a role that is no superuser',
      HINT = 'Drop or rename the schema. CREATE EXTENSION makes its own.';
  END IF;
END $$;

-- Scopes

CREATE FUNCTION begin_scope(key text, name text DEFAULT NULL, ttl interval DEFAULT NULL) RETURNS void
  LANGUAGE c AS 'MODULE_PATHNAME', 'cachematic_begin_scope';
CREATE FUNCTION end_scope() RETURNS boolean
  LANGUAGE c AS 'MODULE_PATHNAME', 'cachematic_end_scope';
CREATE FUNCTION abort_scope() RETURNS void
  LANGUAGE c AS 'MODULE_PATHNAME', 'cachematic_abort_scope';
CREATE FUNCTION last_refusal() RETURNS text
  LANGUAGE c AS 'MODULE_PATHNAME', 'cachematic_last_refusal';
CREATE FUNCTION depend_on(key text) RETURNS void
  LANGUAGE c AS 'MODULE_PATHNAME', 'cachematic_depend_on';

COMMENT ON FUNCTION begin_scope IS 'opens a scope, which records what the cache entry reads';
COMMENT ON FUNCTION end_scope IS 'closes the innermost scope; true if its value may be cached';
COMMENT ON FUNCTION abort_scope IS 'closes the innermost scope with nothing cached';
COMMENT ON FUNCTION last_refusal IS 'why the last end_scope() of this session was false';
COMMENT ON FUNCTION depend_on IS 'makes the open scope fall with an entry that it read from Redis';

-- Dropping by hand, and waiting

CREATE FUNCTION invalidate(key text) RETURNS void
  LANGUAGE c AS 'MODULE_PATHNAME', 'cachematic_invalidate';
CREATE FUNCTION flush() RETURNS void
  LANGUAGE c AS 'MODULE_PATHNAME', 'cachematic_flush';
CREATE FUNCTION sync(timeout interval DEFAULT '5s') RETURNS boolean
  LANGUAGE c AS 'MODULE_PATHNAME', 'cachematic_sync';
REVOKE ALL ON FUNCTION flush FROM PUBLIC;

COMMENT ON FUNCTION invalidate IS 'drops one entry when this transaction commits';
COMMENT ON FUNCTION flush IS 'drops every entry when this transaction commits';
COMMENT ON FUNCTION sync IS 'waits until Redis has confirmed the drops of every commit that is visible now';

-- Whole old rows

CREATE FUNCTION log_full_rows(relation regclass) RETURNS integer
  LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  member regclass;
  changed integer := 0;
BEGIN
  IF relation IS NULL THEN
    RAISE null_value_not_allowed USING MESSAGE = 'relation must not be null';
  ELSIF NOT EXISTS (SELECT FROM pg_class c WHERE c.oid = relation AND c.relkind IN ('r', 'p', 'm')) THEN
    RAISE wrong_object_type USING MESSAGE = format('%s is not a table or materialized view', relation);
  END IF;
  FOR member IN
    WITH RECURSIVE family (oid) AS (
      SELECT relation::oid UNION SELECT i.inhrelid FROM pg_inherits i JOIN family f ON i.inhparent = f.oid)
    SELECT c.oid FROM family JOIN pg_class c USING (oid)
    WHERE c.relkind IN ('r', 'p', 'm') AND c.relreplident <> 'f' AND NOT pg_is_other_temp_schema(c.relnamespace)
    ORDER BY c.oid <> relation, c.oid
  LOOP
    EXECUTE format('ALTER TABLE ONLY %s REPLICA IDENTITY FULL', member);
    changed := changed + 1;
  END LOOP;
  RETURN changed;
END $$;

CREATE FUNCTION log_full_rows_in(schema regnamespace) RETURNS integer
  LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  member regclass;
  changed integer := 0;
BEGIN
  IF schema IS NULL THEN
    RAISE null_value_not_allowed USING MESSAGE = 'schema must not be null';
  END IF;
  FOREACH member IN ARRAY ARRAY(
    SELECT c.oid FROM pg_class c WHERE c.relnamespace = schema AND c.relkind IN ('r', 'p', 'm') ORDER BY c.oid)
  LOOP
    changed := changed + cachematic.log_full_rows(member);
  END LOOP;
  RETURN changed;
END $$;

COMMENT ON FUNCTION log_full_rows IS 'sets REPLICA IDENTITY FULL on a table and its partitions; gives how many changed';
COMMENT ON FUNCTION log_full_rows_in IS 'does log_full_rows() for each table of a schema';

-- Status

CREATE FUNCTION _status(
  OUT state text, OUT detail text, OUT hint text, OUT namespace text, OUT pid integer,
  OUT entries bigint, OUT memory_bytes bigint, OUT lag interval, OUT lag_bytes bigint,
  OUT last_error text, OUT last_error_at timestamptz,
  OUT scopes_admitted bigint, OUT scopes_refused bigint, OUT commits bigint, OUT changes bigint, OUT drops bigint,
  OUT flushes bigint, OUT evictions bigint, OUT rechecks bigint, OUT rechecks_cleared bigint)
  LANGUAGE c AS 'MODULE_PATHNAME', 'cachematic_status';
CREATE VIEW status AS SELECT * FROM _status();
GRANT SELECT ON status TO PUBLIC;
COMMENT ON VIEW status IS 'the state of this database''s invalidator';

-- What is cached, and why it fell. Whatever shows keys, values or query text is for pg_monitor.

CREATE FUNCTION _entries(of_key text DEFAULT NULL,
  OUT key text, OUT name text, OUT admitted_at timestamptz, OUT expires_at timestamptz, OUT reads bigint,
  OUT inner_keys text[], OUT outer_entries bigint, OUT compute_seconds float8, OUT value_bytes bigint,
  OUT recent_requests float8, OUT weight float8, OUT maintained boolean) RETURNS SETOF record
  LANGUAGE c AS 'MODULE_PATHNAME', 'cachematic_entries';
CREATE VIEW entries AS SELECT * FROM _entries();

CREATE FUNCTION _reads(of_key text DEFAULT NULL,
  OUT key text, OUT relation regclass, OUT columns text[], OUT predicate text, OUT recheckable boolean,
  OUT fingerprint bigint) RETURNS SETOF record
  LANGUAGE c AS 'MODULE_PATHNAME', 'cachematic_reads';
CREATE VIEW reads AS SELECT * FROM _reads();
CREATE FUNCTION reads_of(key text) RETURNS SETOF reads STRICT
  BEGIN ATOMIC SELECT * FROM _reads(reads_of.key); END;

-- These are in the order of the library's enums.
CREATE FUNCTION _causes() RETURNS text[] IMMUTABLE
  RETURN '{change,recheck,ddl,invalidated,inner,ttl,evicted,refused,flush}'::text[];
CREATE FUNCTION _refusals() RETURNS text[] IMMUTABLE
  RETURN '{none,wrote,own_writes,failed,unwatchable,needs_ttl,standby,overtaken,overtaken_by_ddl,too_old,expired,no_room,
           not_running,no_answer,inner_refused,inner_gone,abandoned,maintained}'::text[];

CREATE FUNCTION _recent_drops(
  OUT dropped_at timestamptz, OUT key text, OUT name text, OUT cause bigint, OUT relation bigint, OUT operation bigint,
  OUT transaction bigint, OUT committed_at timestamptz, OUT inner_key text,
  OUT read_relation regclass, OUT columns text[], OUT predicate text) RETURNS SETOF record
  LANGUAGE c AS 'MODULE_PATHNAME', 'cachematic_recent_drops';
CREATE VIEW recent_drops AS
  SELECT dropped_at, key, name, (_causes())[cause + 1] AS cause, relation::oid::regclass,
         ('{INSERT,UPDATE,DELETE,TRUNCATE}'::text[])[operation] AS operation, transaction::text::xid8, committed_at,
         inner_key, columns, predicate
  FROM _recent_drops();

CREATE FUNCTION _statements(
  OUT fingerprint bigint, OUT query text, OUT calls bigint, OUT total_seconds float8, OUT live_reads bigint,
  OUT drops bigint, OUT refusals bigint, OUT rechecks bigint, OUT rechecks_cleared bigint) RETURNS SETOF record
  LANGUAGE c AS 'MODULE_PATHNAME', 'cachematic_statements';
CREATE VIEW statements AS SELECT * FROM _statements();

CREATE FUNCTION _dot(label text) RETURNS text IMMUTABLE
  RETURN '"' || replace(replace(replace(replace(label, E'\\', E'\\\\'), '"', E'\\"'), E'\n', E'\\n'), '&', '&amp;') || '"';

CREATE FUNCTION graph(key text) RETURNS text STRICT
  LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
  WITH RECURSIVE reached AS (
    SELECT e.key, e.inner_keys FROM cachematic._entries(graph.key) e
    UNION
    SELECT e.key, ARRAY(SELECT unnest(e.inner_keys) ORDER BY 1)
    FROM reached, unnest(reached.inner_keys) i (key), cachematic._entries(i.key) e
  ), shown AS (
    SELECT DISTINCT ON (key) key, inner_keys, cachematic._dot('entry ' || key) AS id FROM (SELECT * FROM reached LIMIT 200) r
  ), reads AS (
    SELECT s.id AS entry, r.*, 'read' || row_number() OVER (ORDER BY s.key, r.relation::text, r.predicate) AS id
    FROM shown s, LATERAL (SELECT * FROM cachematic._reads(s.key) LIMIT 50) r
  ), lines (part, line) AS (
    SELECT 1, format('%s [shape=box, style=bold, label=%s]', id, cachematic._dot(left(key, 200))) FROM shown
    UNION
    SELECT 2, format('%s [shape=note, label=%s]', id, cachematic._dot(concat_ws(E'\n',
      nullif(array_to_string(columns, ', '), ''), 'WHERE ' || left(predicate, 200)))) FROM reads
    UNION
    SELECT 3, format('%s [shape=cylinder, label=%s]', cachematic._dot('table ' || relation), cachematic._dot(relation::text)) FROM reads
    UNION
    SELECT 4, format('%s -> %s', s.id, i.id) FROM shown s JOIN shown i ON i.key = ANY (s.inner_keys)
    UNION
    SELECT 5, format('%s -> %s -> %s', entry, id, cachematic._dot('table ' || relation)) FROM reads
  )
  SELECT E'digraph entry {\n  rankdir=LR;\n' || string_agg('  ' || line || E';\n', '' ORDER BY part, line) || '}' FROM lines
$$;

CREATE FUNCTION explain(query text,
  OUT relation regclass, OUT columns text[], OUT predicate text, OUT "precision" text, OUT old_rows text,
  OUT refusal text) RETURNS SETOF record
  LANGUAGE c AS 'MODULE_PATHNAME', 'cachematic_explain';

REVOKE ALL ON FUNCTION _entries, _reads, reads_of, _recent_drops, _statements, graph FROM PUBLIC;
GRANT EXECUTE ON FUNCTION _entries, _reads, reads_of, _recent_drops, _statements, graph TO pg_monitor;
GRANT SELECT ON entries, reads, recent_drops, statements TO pg_monitor;
GRANT USAGE ON SCHEMA cachematic TO pg_monitor;

COMMENT ON VIEW entries IS 'the live entries';
COMMENT ON VIEW reads IS 'what each live entry watches';
COMMENT ON FUNCTION reads_of IS 'what one entry watches';
COMMENT ON VIEW recent_drops IS 'the latest drops, and why';
COMMENT ON VIEW statements IS 'the statements that were run in scopes';
COMMENT ON FUNCTION graph IS 'an entry, its inner entries, reads and tables, in the DOT language';
COMMENT ON FUNCTION explain IS 'runs a query, and shows what a scope around it would watch';

-- Statistics

CREATE FUNCTION report(batch jsonb) RETURNS void
  LANGUAGE c AS 'MODULE_PATHNAME', 'cachematic_report';
CREATE FUNCTION reset_statistics() RETURNS void
  LANGUAGE c AS 'MODULE_PATHNAME', 'cachematic_reset_statistics';
REVOKE ALL ON FUNCTION reset_statistics FROM PUBLIC;

CREATE FUNCTION _names(
  OUT name text, OUT entries bigint, OUT audits bigint, OUT mismatches bigint,
  OUT hits bigint, OUT misses bigint, OUT admitted bigint, OUT refusals bigint[], OUT drops bigint[],
  OUT lags bigint[], OUT lag_seconds float8) RETURNS SETOF record
  LANGUAGE c AS 'MODULE_PATHNAME', 'cachematic_names';
CREATE FUNCTION _tables(
  OUT relation bigint,
  OUT hits bigint, OUT misses bigint, OUT admitted bigint, OUT refusals bigint[], OUT drops bigint[],
  OUT lags bigint[], OUT lag_seconds float8) RETURNS SETOF record
  LANGUAGE c AS 'MODULE_PATHNAME', 'cachematic_tables';

CREATE FUNCTION _total(counts bigint[]) RETURNS bigint IMMUTABLE
  RETURN (SELECT sum(n)::bigint FROM unnest(counts) n);
CREATE FUNCTION _labelled(labels text[], counts bigint[]) RETURNS jsonb STABLE
  RETURN (SELECT coalesce(jsonb_object_agg(label, n), '{}') FROM unnest(labels, counts) c (label, n) WHERE n > 0);
-- For each bound in seconds, how many lags were no longer.
CREATE FUNCTION _histogram(counts bigint[]) RETURNS jsonb STABLE
  RETURN (SELECT jsonb_object_agg(bound, _total(counts[:place]))
          FROM unnest('{0.0005,0.001,0.0025,0.005,0.01,0.025,0.05,0.1,0.25,0.5,1,2.5,5,Infinity}'::text[])
            WITH ORDINALITY b (bound, place));

CREATE VIEW scope_stats AS
  SELECT name, entries, hits, misses, hits::float8 / nullif(hits + misses, 0) AS hit_rate, admitted,
         _total(refusals) AS refusals, _labelled(_refusals(), refusals) AS refusals_by_reason,
         _total(drops) AS drops, _labelled(_causes(), drops) AS drops_by_cause,
         _histogram(lags) AS lag_histogram, lag_seconds, audits, mismatches
  FROM _names();
CREATE VIEW table_stats AS
  SELECT relation::oid::regclass, hits, misses, hits::float8 / nullif(hits + misses, 0) AS hit_rate, admitted,
         _total(refusals) AS refusals, _labelled(_refusals(), refusals) AS refusals_by_reason,
         _total(drops) AS drops, _labelled(_causes(), drops) AS drops_by_cause,
         _histogram(lags) AS lag_histogram, lag_seconds
  FROM _tables();

CREATE FUNCTION _evidence(
  OUT name text, OUT calls bigint, OUT hit_rate float8, OUT changeability float8, OUT shareability float8,
  OUT compute_seconds float8, OUT hit_seconds float8, OUT saved_seconds_per_call float8,
  OUT wants_full_rows bigint, OUT busy_table bigint, OUT busy_column bigint, OUT wants_ttl boolean) RETURNS SETOF record
  LANGUAGE c AS 'MODULE_PATHNAME', 'cachematic_advice';

-- 1,844 calls give 99 % confidence at a 3 % margin: 2.576^2 / 4 / 0.03^2. Only names with that many count in the means.
CREATE VIEW advice AS
  WITH evidence AS (SELECT *, calls >= 1844 AS enough FROM _evidence()),
  peers AS (
    SELECT count(*) AS names, avg(changeability) AS changeability,
           avg(shareability) + stddev_pop(shareability) AS shared, avg(compute_seconds) + stddev_pop(compute_seconds) AS expensive
    FROM evidence WHERE enough)
  SELECT e.name, judged[1] AS verdict, judged[2] AS reason, e.calls, e.hit_rate, e.changeability, e.shareability,
         e.compute_seconds, e.hit_seconds, e.saved_seconds_per_call, e.saved_seconds_per_call * e.calls AS saved_seconds,
         array_remove(ARRAY[
           (SELECT format('many drops may be needless: run SELECT cachematic.log_full_rows(%L)', c.oid::regclass)
            FROM pg_class c WHERE c.oid = e.wants_full_rows::oid AND c.relreplident <> 'f'),
           (SELECT format('column %I of %s causes many drops: select the columns that you need instead of *', a.attname, a.attrelid::regclass)
            FROM pg_attribute a WHERE a.attrelid = e.busy_table::oid AND a.attnum = e.busy_column AND NOT a.attisdropped),
           CASE WHEN e.wants_ttl THEN 'it reads the clock or the like, and is refused: give it a ttl' END], NULL) AS fixes
  FROM evidence e, peers p, LATERAL (SELECT CASE
      WHEN NOT e.enough THEN '{not sure, too few calls}'::text[]
      WHEN p.names < 5 AND e.saved_seconds_per_call > 0 THEN '{cache, it saves time}'
      WHEN p.names < 5 THEN '{do not cache, it saves no time}'
      WHEN e.changeability IS NULL THEN '{do not cache, no key is asked for twice}'
      WHEN e.changeability = 0 THEN '{cache, it never changes}'
      WHEN e.changeability > p.changeability * (1 + 1e-9) THEN '{do not cache, it changes often}'
      WHEN e.shareability >= p.shared THEN '{cache, it is shared}'
      WHEN e.compute_seconds >= p.expensive THEN '{cache, it is expensive}'
      ELSE '{do not cache, it is neither shared nor expensive}' END) j (judged);

GRANT SELECT ON scope_stats, table_stats, advice TO PUBLIC;

COMMENT ON FUNCTION report IS 'takes a batch of hits, misses and value sizes from a client';
COMMENT ON FUNCTION reset_statistics IS 'clears statements, scope_stats, table_stats, recent_drops and advice';
COMMENT ON VIEW scope_stats IS 'hits, misses, refusals, drops and lag for each scope name';
COMMENT ON VIEW table_stats IS 'hits, misses, refusals, drops and lag for each table';
COMMENT ON VIEW advice IS 'whether each scope name is worth caching, and what would make it more so';

-- Maintained entries

-- The invalidator decodes changes to this table, and takes the key from its first column.
CREATE TABLE declarations (
  key text COLLATE "C" PRIMARY KEY,
  query text NOT NULL,
  args text[] NOT NULL,
  owner name NOT NULL,
  settings text[] NOT NULL
);
ALTER TABLE declarations ALTER key SET STORAGE PLAIN;
-- Apart, so that to keep a declaration is no change to it.
CREATE TABLE expiries (
  key text COLLATE "C" PRIMARY KEY REFERENCES declarations ON DELETE CASCADE,
  expires_at timestamptz NOT NULL
);
CREATE INDEX ON expiries (expires_at);
SELECT pg_extension_config_dump('declarations', '');
SELECT pg_extension_config_dump('expiries', '');

CREATE FUNCTION _may_change(caller name, owner name) RETURNS boolean STABLE
  RETURN (SELECT rolsuper OR EXISTS (SELECT FROM pg_roles o WHERE o.rolname = owner AND pg_has_role(c.oid, o.oid, 'USAGE'))
          FROM pg_roles c WHERE c.rolname = caller);

-- False if the key is not declared.
CREATE FUNCTION _claim(caller name, claimed text) RETURNS boolean
  LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  holder name := (SELECT d.owner FROM cachematic.declarations d WHERE d.key = claimed FOR NO KEY UPDATE);
BEGIN
  IF holder IS NOT NULL AND NOT cachematic._may_change(caller, holder) THEN
    RAISE insufficient_privilege USING MESSAGE = format('the key %L is maintained by another role', claimed);
  END IF;
  RETURN holder IS NOT NULL;
END $$;

CREATE FUNCTION _declare(caller name, new_key text, new_query text, new_args text[], new_settings text[]) RETURNS boolean
  LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  LOOP
    INSERT INTO cachematic.declarations VALUES (new_key, new_query, new_args, caller, new_settings) ON CONFLICT DO NOTHING;
    EXIT WHEN FOUND;
    CONTINUE WHEN NOT cachematic._claim(caller, new_key);
    UPDATE cachematic.declarations d SET query = new_query, args = new_args, owner = caller, settings = new_settings
    WHERE d.key = new_key AND (d.query, d.args, d.owner, d.settings) <> (new_query, new_args, caller, new_settings);
    EXIT;
  END LOOP;
  RETURN true;
END $$;

CREATE FUNCTION _undeclare(caller name, old_key text) RETURNS boolean
  LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF NOT cachematic._claim(caller, old_key) THEN
    RETURN false;
  END IF;
  DELETE FROM cachematic.declarations d WHERE d.key = old_key;
  RETURN true;
END $$;

-- Another role's declaration is left as it is.
CREATE FUNCTION _keep(caller name, keys text[], idle interval) RETURNS text[]
  LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
  WITH declared AS (
    SELECT d.key, d.owner FROM cachematic.declarations d WHERE d.key = ANY (keys) ORDER BY d.key FOR KEY SHARE
  ), kept AS (
    INSERT INTO cachematic.expiries SELECT key, clock_timestamp() + idle FROM declared WHERE cachematic._may_change(caller, owner)
    ON CONFLICT (key) DO UPDATE SET expires_at = excluded.expires_at
  )
  SELECT ARRAY(SELECT k FROM unnest(keys) k WHERE k IS NOT NULL AND k NOT IN (SELECT key FROM declared))
$$;

-- For a checker. Gives the seconds until the next declaration expires.
CREATE FUNCTION _expire() RETURNS float8
  LANGUAGE sql SET search_path = pg_catalog, pg_temp SET synchronous_commit = local AS $$
  DELETE FROM cachematic.declarations WHERE key IN (
    SELECT key FROM cachematic.declarations JOIN cachematic.expiries USING (key)
    WHERE expires_at <= now() LIMIT 10000 FOR UPDATE SKIP LOCKED);
  SELECT greatest(extract(epoch FROM min(expires_at) - now()), 0.1) FROM cachematic.expiries HAVING count(*) > 0
$$;

CREATE FUNCTION maintain(key text, query text, VARIADIC args text[] DEFAULT '{}') RETURNS void
  LANGUAGE c AS 'MODULE_PATHNAME', 'cachematic_maintain';
CREATE FUNCTION unmaintain(key text) RETURNS boolean
  LANGUAGE c AS 'MODULE_PATHNAME', 'cachematic_unmaintain';
CREATE FUNCTION keep_maintained(keys text[], idle interval) RETURNS text[]
  LANGUAGE c AS 'MODULE_PATHNAME', 'cachematic_keep_maintained';

CREATE FUNCTION _maintained(
  OUT key text, OUT method bigint, OUT stored boolean, OUT value_bytes bigint,
  OUT queries bigint, OUT fetches bigint, OUT patches bigint, OUT writes bigint, OUT error text) RETURNS SETOF record
  LANGUAGE c AS 'MODULE_PATHNAME', 'cachematic_maintained';
CREATE VIEW maintained AS
  SELECT d.key, d.query, d.args, d.owner, e.expires_at, ('{rerun,feature,count,top-k,link}'::text[])[m.method] AS method,
         coalesce(m.stored, false) AS stored, m.value_bytes, m.queries, m.fetches, m.patches, m.writes, m.error
  FROM declarations d LEFT JOIN expiries e USING (key) LEFT JOIN _maintained() m USING (key);

REVOKE ALL ON FUNCTION _may_change, _claim, _declare, _undeclare, _keep, _expire, maintain, _maintained FROM PUBLIC;
GRANT EXECUTE ON FUNCTION _maintained TO pg_monitor;
GRANT SELECT ON maintained TO pg_monitor;

COMMENT ON FUNCTION maintain IS 'keeps the answer of a query up to date in Redis, as a JSON array';
COMMENT ON FUNCTION unmaintain IS 'ends a declaration; false if there was none';
COMMENT ON FUNCTION keep_maintained IS 'has declarations expire unless it is called again in time; gives the keys that have none';
COMMENT ON VIEW maintained IS 'the declarations, with how each is kept up to date';
