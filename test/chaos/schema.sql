-- Tenant t owns the ids from t * 100 to t * 100 + 99 in every table, and no read crosses tenants.
DO $$
BEGIN
  IF to_regrole('chaos_reader') IS NULL THEN
    CREATE ROLE chaos_reader LOGIN;
    CREATE ROLE chaos_club;
  END IF;
END $$;

CREATE SCHEMA front;
CREATE TYPE mood AS ENUM ('calm', 'm0');
CREATE TABLE authors (id int PRIMARY KEY, name text, karma int, mood mood, bio text);
ALTER TABLE authors ALTER bio SET STORAGE EXTERNAL;
CREATE TABLE posts (id int PRIMARY KEY, author int, score int, title text);
CREATE INDEX ON posts (author);
CREATE TABLE old_posts (LIKE posts INCLUDING ALL);
CREATE TABLE follows (id int PRIMARY KEY, follower int, author int);
CREATE TABLE labels (id int PRIMARY KEY, label text);
CREATE TABLE notes (id int PRIMARY KEY, level int);
ALTER TABLE notes ENABLE ROW LEVEL SECURITY;
CREATE POLICY by_level ON notes USING (level < 500000);
CREATE POLICY for_club ON notes TO chaos_club USING (true);

CREATE TABLE events (id int, kind int, amount int) PARTITION BY LIST (kind);
CREATE TABLE events_0 PARTITION OF events FOR VALUES IN (0);
CREATE TABLE events_1 PARTITION OF events FOR VALUES IN (1) PARTITION BY HASH (id);
CREATE TABLE events_1a PARTITION OF events_1 FOR VALUES WITH (MODULUS 2, REMAINDER 0);
CREATE TABLE events_1b PARTITION OF events_1 FOR VALUES WITH (MODULUS 2, REMAINDER 1);

CREATE VIEW good_posts AS SELECT id, score, 0 AS edition FROM posts WHERE score > 500000;
CREATE MATERIALIZED VIEW totals AS SELECT id / 100 AS tenant, sum(score) AS total FROM posts GROUP BY 1;
CREATE UNIQUE INDEX ON totals (tenant);
CREATE FUNCTION karma_of(who int) RETURNS text STABLE LANGUAGE plpgsql
  AS 'BEGIN RETURN (SELECT karma FROM authors WHERE id = who) || ''/0''; END';

-- For faults that need many rows, much WAL or an open transaction.
CREATE TABLE ballast (id int, filler text);

-- A query's rows as JSON; null if the caller may not run it.
CREATE FUNCTION answer(query text) RETURNS jsonb LANGUAGE plpgsql AS $$
DECLARE
  result jsonb;
BEGIN
  EXECUTE format('SELECT coalesce(jsonb_agg(q), ''[]'') FROM (%s) q', query) INTO result;
  RETURN result;
EXCEPTION WHEN insufficient_privilege THEN
  RETURN NULL;
END $$;

GRANT USAGE ON SCHEMA public, front, cachematic TO chaos_reader;
GRANT SELECT ON ALL TABLES IN SCHEMA public TO chaos_reader;
ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO chaos_reader;
