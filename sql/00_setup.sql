CREATE EXTENSION cachematic;
SELECT cachematic.sync('60s');
SELECT state, namespace, entries FROM cachematic.status;

-- Runs a statement in a scope, and says what end_scope() made of it.
CREATE FUNCTION verdict(statement text, ttl interval DEFAULT NULL) RETURNS text LANGUAGE plpgsql AS $$
BEGIN
  PERFORM cachematic.begin_scope('verdict:' || md5(statement), ttl => ttl);
  EXECUTE statement;
  IF cachematic.end_scope() THEN
    RETURN 'admitted';
  END IF;
  RETURN cachematic.last_refusal();
END $$;

CREATE TABLE items (id int PRIMARY KEY, price int);
INSERT INTO items SELECT i, i * 10 FROM generate_series(1, 5) i;
SELECT cachematic.sync('60s');
