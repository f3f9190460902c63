\ir setup.psql
SELECT plan(19);

CREATE ROLE tap_nobody;
CREATE ROLE tap_user;
CREATE ROLE tap_flusher IN ROLE tap_user;
CREATE ROLE tap_monitor IN ROLE tap_user, pg_monitor;
GRANT USAGE ON SCHEMA cachematic, tap TO tap_user;
GRANT EXECUTE ON FUNCTION cachematic.flush() TO tap_flusher;
CREATE TABLE not_theirs (id int);

CREATE FUNCTION sqlstate_as(role name, statement text) RETURNS text LANGUAGE plpgsql AS $$
BEGIN
  EXECUTE format('SET LOCAL ROLE %I; %s; RESET ROLE', role, statement);
  RETURN '00000';
EXCEPTION WHEN OTHERS THEN
  RETURN SQLSTATE;
END $$;

SELECT is(sqlstate_as(role, statement), CASE WHEN allowed THEN '00000' ELSE '42501' END,
          format('%s %s: %s', role, CASE WHEN allowed THEN 'may' ELSE 'may not' END, statement))
FROM (VALUES
  ('tap_nobody', false, 'SELECT cachematic.begin_scope(''k'')'),
  ('tap_nobody', false, 'SELECT cachematic.invalidate(''k'')'),
  ('tap_nobody', false, 'SELECT cachematic.sync()'),
  ('tap_user', true, 'SELECT cachematic.begin_scope(''k''), cachematic.depend_on(''j''), cachematic.end_scope()'),
  ('tap_user', true, 'SELECT cachematic.begin_scope(''k''), cachematic.abort_scope(), cachematic.last_refusal()'),
  ('tap_user', true, 'SELECT cachematic.invalidate(''k''), cachematic.sync(''0'')'),
  ('tap_user', true, 'TABLE cachematic.status'),
  ('tap_user', true, 'SHOW cachematic.namespace'),
  ('tap_user', true, 'SET LOCAL cachematic.require_transaction = off'),
  ('tap_user', false, 'SELECT cachematic.flush()'),
  ('tap_flusher', true, 'SELECT cachematic.flush()'),
  ('tap_user', false, 'SELECT cachematic.log_full_rows(''tap.not_theirs'')'),
  ('tap_user', false, 'SHOW cachematic.redis_url'),
  ('tap_user', false, 'SET cachematic.namespace = ''theirs'''),
  ('tap_user', false, 'SET cachematic.max_staleness = ''1h'''),
  ('tap_user', false, 'SET cachematic.debug_fault = skip_admission')
) expected (role, allowed, statement);

SELECT matches(current_setting('cachematic.redis_url'), '://', 'a superuser reads redis_url');
SET ROLE tap_monitor;
SELECT current_setting('cachematic.redis_url') AS shown,
       (SELECT count(*) FROM pg_settings WHERE name ~ '^cachematic' AND setting || reset_val ~ '://') AS listed \gset
RESET ROLE;
SELECT doesnt_match(:'shown'::text, '://', 'pg_monitor does not');
SELECT is(:listed, 0, 'nor does it find the URL in pg_settings');

DROP OWNED BY tap_user, tap_flusher;
DROP ROLE tap_nobody, tap_user, tap_flusher, tap_monitor;
SELECT * FROM finish();
