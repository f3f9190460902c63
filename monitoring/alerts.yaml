# Prometheus rules over the metrics of queries.yaml. alerts.test.yaml tests them.

groups:
  - name: cachematic
    rules:
      - alert: CachematicDown
        expr: cachematic_up == 0 unless ignoring (state) cachematic_state_info{state="standby"}
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Nothing is served from the cache of {{ $labels.datname }}. See cachematic.status."

      # A series that appears with its first mismatch has no increase.
      - alert: CachematicMismatch
        expr: |
          increase(cachematic_scope_mismatches_total[15m]) > 0
          or (cachematic_scope_mismatches_total > 0 unless cachematic_scope_mismatches_total offset 15m)
        labels: {severity: critical}
        annotations:
          summary: "An audit found a wrong value of {{ $labels.name }}. Check that its key holds all its inputs."

      - alert: CachematicLagging
        expr: cachematic_lag_seconds > cachematic_max_staleness_seconds / 2
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The invalidator of {{ $labels.datname }} is behind by over half of max_staleness."

      - alert: CachematicFlushing
        expr: increase(cachematic_flushes_total[30m]) > 5
        labels: {severity: warning}
        annotations:
          summary: "The cache of {{ $labels.datname }} is flushed again and again. See the server's log."

      - alert: CachematicEvicting
        expr: rate(cachematic_evictions_total[10m]) > rate(cachematic_scopes_admitted_total[10m]) / 2
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The cache of {{ $labels.datname }} is short of room. See max_memory, max_entries and max_value_bytes."

      - alert: CachematicRefusing
        expr: |
          sum without (reason) (rate(cachematic_scope_refusals_total{reason!="no_room"}[10m]))
            > rate(cachematic_scope_misses_total[10m]) / 2
          and rate(cachematic_scope_misses_total[10m]) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Most scopes of {{ $labels.name }} are refused. See cachematic.scope_stats."

      - alert: CachematicLowHitRate
        expr: |
          rate(cachematic_scope_hits_total[10m]) < rate(cachematic_scope_misses_total[10m]) / 4
          and rate(cachematic_scope_admitted_total[10m]) > 1
          and cachematic_scope_hits_total > 0
        for: 30m
        labels: {severity: info}
        annotations:
          summary: "Under a fifth of the calls of {{ $labels.name }} are hits. See cachematic.advice."
