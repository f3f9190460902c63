-- What sqlsmith draws on: many types, and each kind of index and relation that capture treats in its own way.
CREATE ROLE smith LOGIN;
CREATE TYPE mood AS ENUM ('sad', 'calm', 'glad');
CREATE DOMAIN positive AS int CHECK (VALUE > 0);

CREATE TABLE people (id int PRIMARY KEY, name text, code varchar(8), age smallint, rank positive, mood mood,
                     active boolean, born date, bio text);
CREATE INDEX ON people (lower(name));
CREATE INDEX ON people (age) WHERE active;
CREATE TABLE orders (id bigint PRIMARY KEY, person int, total numeric, weight float8, placed timestamptz,
                     wait interval, tags text[], detail jsonb, span int4range, address inet, token uuid, raw bytea);
CREATE INDEX ON orders (person, placed DESC);
CREATE INDEX ON orders USING gin (tags);
CREATE INDEX ON orders USING gist (span);
CREATE INDEX ON orders USING hash (token);
ALTER TABLE orders REPLICA IDENTITY FULL;
CREATE TABLE events (id int, person int, note text) PARTITION BY RANGE (id);
CREATE TABLE events_low PARTITION OF events FOR VALUES FROM (MINVALUE) TO (20);
CREATE TABLE events_high (note text, gone int, person int, id int);
ALTER TABLE events_high DROP gone;
ALTER TABLE events ATTACH PARTITION events_high DEFAULT;
CREATE TABLE secrets (id int, person int, word text);
ALTER TABLE secrets ENABLE ROW LEVEL SECURITY;
CREATE POLICY of_active ON secrets USING (person IN (SELECT id FROM people WHERE active));
CREATE VIEW spending AS
  SELECT p.id, p.name, sum(o.total) AS total FROM people p LEFT JOIN orders o ON o.person = p.id GROUP BY p.id;

CREATE FUNCTION name_of(int) RETURNS text STABLE LANGUAGE sql AS 'SELECT name FROM people WHERE id = $1';
CREATE FUNCTION orders_of(int) RETURNS bigint STABLE LANGUAGE plpgsql
  AS 'BEGIN RETURN (SELECT count(*) FROM orders WHERE person = $1); END';

-- Gives the rows numbered `slot` new values that follow from `n`.
CREATE PROCEDURE churn(slot int, n int) LANGUAGE sql AS $$
  INSERT INTO people
  VALUES (slot, 'Name ' || n, nullif(n % 9, 0), nullif(n % 90, 3), n % 5 + 1, (enum_range(NULL::mood))[n % 4],
          n % 2 = 0, date '2000-01-01' + n % 9000, repeat(md5(n::text), n % 7 * 40))
  ON CONFLICT (id) DO UPDATE SET name = excluded.name, age = excluded.age, active = excluded.active;
  DELETE FROM orders WHERE id = slot;
  INSERT INTO orders
  VALUES (slot, nullif(n % 40, 7), n / 100.0, CASE WHEN n % 11 = 0 THEN 'NaN' ELSE n / 7.0::float8 END,
          timestamptz '2020-01-01' + n * interval '1 min', n * interval '1 s', ARRAY['t' || n % 5, 't' || n % 3],
          jsonb_build_object('n', n % 10), int4range(n % 50, n % 50 + n % 9), inet '10.0.0.0' + n,
          md5(n::text)::uuid, int4send(n));
  DELETE FROM events WHERE id = slot;
  INSERT INTO events VALUES (slot, n % 40, 'note ' || n);
  UPDATE secrets SET person = n % 40, word = 'w' || n WHERE id = slot;
$$;

INSERT INTO secrets SELECT generate_series(0, 39);
DO $$ BEGIN FOR slot IN 0..39 LOOP CALL churn(slot, slot * 7919); END LOOP; END $$;
CREATE MATERIALIZED VIEW ages AS SELECT age, count(*) FROM people GROUP BY age;
ANALYZE;
GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO smith;
