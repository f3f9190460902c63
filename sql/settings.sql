SELECT name, boot_val, unit, context FROM pg_settings
WHERE name ~ '^cachematic\.(max_(memory|staleness|wal_lag)|namespace|recheck|recheck_timeout|require_transaction)$'
   OR name IN ('cachematic.hang_timeout', 'cachematic.redis_tls_verify')
ORDER BY name COLLATE "C";
SHOW cachematic.namespace;

SET cachematic.recheck = 'sometimes';
SET cachematic.max_staleness = 0;
SET cachematic.max_memory = '1kB';
SET cachematic.namespace = '';
SET cachematic.no_such_setting = 1;

-- The message for a malformed URL never quotes it, as it may hold a password.
SELECT replace(url, 'redis://', 'http://:secret@') AS bad_scheme,
       replace(url, 'redis://', 'redis://:secret%zz@') AS bad_escape,
       regexp_replace(url, ':\d+/', ':65536/') AS bad_port,
       url || 'th' AS bad_database
FROM current_setting('cachematic.redis_url') url \gset
ALTER SYSTEM SET cachematic.redis_url = :'bad_scheme';
ALTER SYSTEM SET cachematic.redis_url = :'bad_escape';
ALTER SYSTEM SET cachematic.redis_url = :'bad_port';
ALTER SYSTEM SET cachematic.redis_url = :'bad_database';
\echo :LAST_ERROR_SQLSTATE
