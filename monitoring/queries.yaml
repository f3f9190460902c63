# For prometheus-postgres-exporter --extend.query-path. See docs/monitoring.md.

cachematic:
  query: |
    SELECT current_database() AS datname, (state = 'running')::int AS up, coalesce(entries, 0) AS entries,
           coalesce(memory_bytes, 0) AS memory_bytes,
           pg_size_bytes(current_setting('cachematic.max_memory')) AS max_memory_bytes,
           coalesce(extract(epoch FROM lag), 0)::float8 AS lag_seconds, coalesce(lag_bytes, 0) AS lag_bytes,
           extract(epoch FROM current_setting('cachematic.max_staleness')::interval)::float8 AS max_staleness_seconds,
           scopes_admitted AS scopes_admitted_total, scopes_refused AS scopes_refused_total, commits AS commits_total,
           changes AS changes_total, drops AS drops_total, flushes AS flushes_total, evictions AS evictions_total,
           rechecks AS rechecks_total, rechecks_cleared AS rechecks_cleared_total
    FROM cachematic.status
  metrics:
    - datname: {usage: LABEL}
    - up: {usage: GAUGE, description: "1 while the invalidator is serving"}
    - entries: {usage: GAUGE, description: "Live entries"}
    - memory_bytes: {usage: GAUGE, description: "Memory that the invalidator holds"}
    - max_memory_bytes: {usage: GAUGE, description: "The setting max_memory"}
    - lag_seconds: {usage: GAUGE, description: "How far the invalidator is behind the commits"}
    - lag_bytes: {usage: GAUGE, description: "The same, in WAL"}
    - max_staleness_seconds: {usage: GAUGE, description: "The setting max_staleness"}
    - scopes_admitted_total: {usage: COUNTER, description: "Scopes whose value could be cached"}
    - scopes_refused_total: {usage: COUNTER, description: "Scopes that were refused"}
    - commits_total: {usage: COUNTER, description: "Commits decoded"}
    - changes_total: {usage: COUNTER, description: "Row changes decoded"}
    - drops_total: {usage: COUNTER, description: "Entries dropped, evictions apart"}
    - flushes_total: {usage: COUNTER, description: "Drops of everything"}
    - evictions_total: {usage: COUNTER, description: "Entries evicted"}
    - rechecks_total: {usage: COUNTER, description: "Statements run again"}
    - rechecks_cleared_total: {usage: COUNTER, description: "Rechecks that kept the entry"}

cachematic_state:
  query: |
    SELECT current_database() AS datname, state, 1 AS info FROM cachematic.status
  metrics:
    - datname: {usage: LABEL}
    - state: {usage: LABEL}
    - info: {usage: GAUGE, description: "The state of the invalidator"}

cachematic_scope:
  query: |
    SELECT current_database() AS datname, coalesce(name, '') AS name, entries, hits AS hits_total, misses AS misses_total,
           admitted AS admitted_total, audits AS audits_total, mismatches AS mismatches_total
    FROM cachematic.scope_stats
  metrics:
    - datname: {usage: LABEL}
    - name: {usage: LABEL}
    - entries: {usage: GAUGE, description: "Live entries"}
    - hits_total: {usage: COUNTER, description: "Hits that clients reported"}
    - misses_total: {usage: COUNTER, description: "Calls that computed"}
    - admitted_total: {usage: COUNTER, description: "Scopes admitted"}
    - audits_total: {usage: COUNTER, description: "Hits that were computed again and compared"}
    - mismatches_total: {usage: COUNTER, description: "Audits that found a wrong value"}

cachematic_scope_refusals:
  query: |
    SELECT current_database() AS datname, coalesce(name, '') AS name, key AS reason, value::bigint AS total
    FROM cachematic.scope_stats, jsonb_each_text(refusals_by_reason)
  metrics:
    - datname: {usage: LABEL}
    - name: {usage: LABEL}
    - reason: {usage: LABEL}
    - total: {usage: COUNTER, description: "Scopes refused"}

cachematic_scope_drops:
  query: |
    SELECT current_database() AS datname, coalesce(name, '') AS name, key AS cause, value::bigint AS total
    FROM cachematic.scope_stats, jsonb_each_text(drops_by_cause)
  metrics:
    - datname: {usage: LABEL}
    - name: {usage: LABEL}
    - cause: {usage: LABEL}
    - total: {usage: COUNTER, description: "Entries dropped"}

cachematic_scope_drop_lag:
  query: |
    SELECT current_database() AS datname, coalesce(name, '') AS name, h.bounds AS seconds, h.counts AS seconds_bucket,
           lag_seconds AS seconds_sum, (lag_histogram ->> 'Infinity')::bigint AS seconds_count
    FROM cachematic.scope_stats, LATERAL (
      SELECT array_agg(key::float8 ORDER BY key::float8) AS bounds, array_agg(value::bigint ORDER BY key::float8) AS counts
      FROM jsonb_each_text(lag_histogram) WHERE key <> 'Infinity') h
  metrics:
    - datname: {usage: LABEL}
    - name: {usage: LABEL}
    - seconds: {usage: HISTOGRAM, description: "From a commit until Redis confirmed the drop"}

cachematic_table:
  query: |
    SELECT current_database() AS datname, coalesce(relation::text, '') AS relation, hits AS hits_total,
           misses AS misses_total, refusals AS refusals_total
    FROM cachematic.table_stats
  metrics:
    - datname: {usage: LABEL}
    - relation: {usage: LABEL}
    - hits_total: {usage: COUNTER, description: "Hits on entries that read the table"}
    - misses_total: {usage: COUNTER, description: "Scopes that read the table"}
    - refusals_total: {usage: COUNTER, description: "Those of them that were refused"}

cachematic_table_drops:
  query: |
    SELECT current_database() AS datname, coalesce(relation::text, '') AS relation, key AS cause, value::bigint AS total
    FROM cachematic.table_stats, jsonb_each_text(drops_by_cause)
  metrics:
    - datname: {usage: LABEL}
    - relation: {usage: LABEL}
    - cause: {usage: LABEL}
    - total: {usage: COUNTER, description: "Entries dropped"}
