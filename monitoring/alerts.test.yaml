# promtool test rules monitoring/alerts.test.yaml
# Each rule fires for what is bad, no sooner than it should, and for nothing else.

rule_files: [alerts.yaml]

tests:
  - interval: 1m
    input_series:
      - {series: 'cachematic_up{datname="bad"}', values: 0x5}
      - {series: 'cachematic_up{datname="good"}', values: 1x5}
      - {series: 'cachematic_up{datname="replica"}', values: 0x5}
      - {series: 'cachematic_state_info{datname="bad", state="redis down"}', values: 1x5}
      - {series: 'cachematic_state_info{datname="replica", state="standby"}', values: 1x5}
    alert_rule_test:
      - {alertname: CachematicDown, eval_time: 1m, exp_alerts: []}
      - alertname: CachematicDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, datname: bad}
            exp_annotations:
              summary: Nothing is served from the cache of bad. See cachematic.status.

  - interval: 1m
    input_series:
      - {series: 'cachematic_scope_mismatches_total{name="bad"}', values: 0x20 1x5}
      - {series: 'cachematic_scope_mismatches_total{name="good"}', values: 0x26}
      - {series: 'cachematic_scope_mismatches_total{name="new"}', values: _x20 1x5}
    alert_rule_test:
      - {alertname: CachematicMismatch, eval_time: 19m, exp_alerts: []}
      - alertname: CachematicMismatch
        eval_time: 23m
        exp_alerts:
          - exp_labels: {severity: critical, name: bad}
            exp_annotations:
              summary: An audit found a wrong value of bad. Check that its key holds all its inputs.
          - exp_labels: {severity: critical, name: new}
            exp_annotations:
              summary: An audit found a wrong value of new. Check that its key holds all its inputs.

  - interval: 1m
    input_series:
      - {series: 'cachematic_lag_seconds{datname="bad"}', values: 3x10}
      - {series: 'cachematic_lag_seconds{datname="good"}', values: 2x10}
      - {series: 'cachematic_max_staleness_seconds{datname="bad"}', values: 5x10}
      - {series: 'cachematic_max_staleness_seconds{datname="good"}', values: 5x10}
    alert_rule_test:
      - {alertname: CachematicLagging, eval_time: 4m, exp_alerts: []}
      - alertname: CachematicLagging
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, datname: bad}
            exp_annotations:
              summary: The invalidator of bad is behind by over half of max_staleness.

  - interval: 1m
    input_series:
      - {series: 'cachematic_flushes_total{datname="bad"}', values: 0+1x10}
      - {series: 'cachematic_flushes_total{datname="good"}', values: 0 1 2x8}
    alert_rule_test:
      - {alertname: CachematicFlushing, eval_time: 3m, exp_alerts: []}
      - alertname: CachematicFlushing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, datname: bad}
            exp_annotations:
              summary: The cache of bad is flushed again and again. See the server's log.

  - interval: 1m
    input_series:
      - {series: 'cachematic_evictions_total{datname="bad"}', values: 0+60x40}
      - {series: 'cachematic_evictions_total{datname="good"}', values: 0+40x40}
      - {series: 'cachematic_scopes_admitted_total{datname="bad"}', values: 0+100x40}
      - {series: 'cachematic_scopes_admitted_total{datname="good"}', values: 0+100x40}
    alert_rule_test:
      - {alertname: CachematicEvicting, eval_time: 29m, exp_alerts: []}
      - alertname: CachematicEvicting
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, datname: bad}
            exp_annotations:
              summary: The cache of bad is short of room. See max_memory, max_entries and max_value_bytes.

  - interval: 1m
    input_series:
      - {series: 'cachematic_scope_refusals_total{name="bad", reason="wrote"}', values: 0+30x20}
      - {series: 'cachematic_scope_refusals_total{name="bad", reason="needs_ttl"}', values: 0+30x20}
      - {series: 'cachematic_scope_refusals_total{name="good", reason="no_room"}', values: 0+90x20}
      - {series: 'cachematic_scope_misses_total{name="bad"}', values: 0+100x20}
      - {series: 'cachematic_scope_misses_total{name="good"}', values: 0+100x20}
    alert_rule_test:
      - {alertname: CachematicRefusing, eval_time: 14m, exp_alerts: []}
      - alertname: CachematicRefusing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, name: bad}
            exp_annotations:
              summary: Most scopes of bad are refused. See cachematic.scope_stats.

  - interval: 1m
    input_series:
      - {series: 'cachematic_scope_hits_total{name="bad"}', values: 0+200x40}
      - {series: 'cachematic_scope_misses_total{name="bad"}', values: 0+1000x40}
      - {series: 'cachematic_scope_admitted_total{name="bad"}', values: 0+1000x40}
      - {series: 'cachematic_scope_hits_total{name="good"}', values: 0+300x40}
      - {series: 'cachematic_scope_misses_total{name="good"}', values: 0+1000x40}
      - {series: 'cachematic_scope_admitted_total{name="good"}', values: 0+1000x40}
      - {series: 'cachematic_scope_hits_total{name="unreported"}', values: 0+0x40}
      - {series: 'cachematic_scope_misses_total{name="unreported"}', values: 0+1000x40}
      - {series: 'cachematic_scope_admitted_total{name="unreported"}', values: 0+1000x40}
    alert_rule_test:
      - {alertname: CachematicLowHitRate, eval_time: 29m, exp_alerts: []}
      - alertname: CachematicLowHitRate
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: info, name: bad}
            exp_annotations:
              summary: Under a fifth of the calls of bad are hits. See cachematic.advice.
