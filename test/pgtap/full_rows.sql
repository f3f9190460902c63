\ir setup.psql
SELECT plan(4);

CREATE TABLE "odd; ""name" (id int);
CREATE TABLE other (id int);
CREATE TABLE parent (id int) PARTITION BY RANGE (id);
CREATE TABLE child PARTITION OF parent DEFAULT PARTITION BY RANGE (id);
CREATE TABLE grandchild PARTITION OF child DEFAULT;
CREATE VIEW full_leaves AS
  SELECT relname::text FROM pg_class WHERE relnamespace = 'tap'::regnamespace AND relkind = 'r' AND relreplident = 'f';

DO $$ BEGIN PERFORM cachematic.log_full_rows('"odd; ""name"'); END $$;
SELECT set_eq('TABLE full_leaves', ARRAY['odd; "name'], 'one table, whatever its name');

DO $$ BEGIN PERFORM cachematic.log_full_rows('parent'); END $$;
SELECT set_eq('TABLE full_leaves', ARRAY['odd; "name', 'grandchild'], 'partitions at any depth');

SELECT throws_ok($$ SELECT cachematic.log_full_rows('full_leaves') $$, '42809', NULL, 'a view is an error');

DO $$ BEGIN PERFORM cachematic.log_full_rows_in('tap'); END $$;
SELECT set_eq('TABLE full_leaves', ARRAY['odd; "name', 'grandchild', 'other'], 'a schema, passing over its views');

SELECT * FROM finish();
