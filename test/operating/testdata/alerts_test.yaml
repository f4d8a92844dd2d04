# For `promtool test rules`.
rule_files: [../../../docs/deploy/alerts.yaml]
tests:
  - name: a first crash fires, and stops firing
    interval: 1m
    input_series:
      - {series: 'wakurouter_actor_restarts_total{instance="a", kind="router"}', values: "_x30 1x40"}
    alert_rule_test:
      - {alertname: WakurouterActorCrashed, eval_time: 29m}
      - alertname: WakurouterActorCrashed
        eval_time: 31m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, kind: router}
            exp_annotations: {summary: "A router actor crashed on a: the log has its stack"}
      - {alertname: WakurouterActorCrashed, eval_time: 45m}

  - name: a later loss fires, and neither a gap in the scrapes nor a client's fault does
    interval: 1m
    input_series:
      - {series: 'wakurouter_dropped_total{instance="a", what="store", reason="write_failed"}', values: "1x19 _x15 1x24 2x10"}
      - {series: 'wakurouter_dropped_total{instance="a", what="store", reason="future_timestamp"}', values: "1+1x70"}
    alert_rule_test:
      - {alertname: WakurouterMessagesNotStored, eval_time: 40m}
      - alertname: WakurouterMessagesNotStored
        eval_time: 62m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, what: store, reason: write_failed}
            exp_annotations: {summary: "a left messages out of history: write_failed"}

  - name: a limit fires once it has stayed nearly full
    interval: 1m
    input_series:
      - {series: 'wakurouter_limit_used{instance="a", limit="max-queries"}', values: "10x9 90x20"}
      - {series: 'wakurouter_limit_max{instance="a", limit="max-queries"}', values: "100x30"}
    alert_rule_test:
      - {alertname: WakurouterLimitNearlyFull, eval_time: 20m}
      - alertname: WakurouterLimitNearlyFull
        eval_time: 26m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, limit: max-queries}
            exp_annotations: {summary: "a uses 90% of max-queries"}
