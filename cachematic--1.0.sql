\echo Use "CREATE EXTENSION cachematic" to load this file. \quit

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
