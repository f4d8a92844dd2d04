# A counter with labels first appears at 1, which increase() cannot see. So the rules that must fire
# on a single event also look for a series that is new.
groups:
  - name: wakurouter
    rules:
      - alert: WakurouterDown
        expr: up{job="wakurouter"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer, or refuses the token"

      - alert: WakurouterNotReady
        expr: wakurouter_ready == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is not ready: its /health names the cause"

      - alert: WakurouterRestarting
        expr: changes(process_start_time_seconds{job="wakurouter"}[30m]) > 2
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has started {{ $value }} times in half an hour"

      - alert: WakurouterWarning
        expr: wakurouter_warnings > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} warns of {{ $labels.kind }}: its status page says more"

      - alert: WakurouterActorCrashed
        expr: |
          increase(wakurouter_actor_restarts_total[10m]) > 0
          or (wakurouter_actor_restarts_total unless last_over_time(wakurouter_actor_restarts_total[1h] offset 10m))
        labels: {severity: warning}
        annotations:
          summary: "A {{ $labels.kind }} actor crashed on {{ $labels.instance }}: the log has its stack"

      - alert: WakurouterMessagesNotStored
        expr: |
          increase(wakurouter_dropped_total{what="store", reason=~"write_failed|store_unavailable"}[10m]) > 0
          or (wakurouter_dropped_total{what="store", reason=~"write_failed|store_unavailable"} unless last_over_time(wakurouter_dropped_total{what="store", reason=~"write_failed|store_unavailable"}[1h] offset 10m))
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} left messages out of history: {{ $labels.reason }}"

      - alert: WakurouterSubscribersLostMessages
        expr: |
          increase(wakurouter_subscribers_ended_total{reason=~"history_gap|memory_pressure|internal_error"}[10m]) > 0
          or (wakurouter_subscribers_ended_total{reason=~"history_gap|memory_pressure|internal_error"} unless last_over_time(wakurouter_subscribers_ended_total{reason=~"history_gap|memory_pressure|internal_error"}[1h] offset 10m))
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} ended subscriptions that it could not keep whole: {{ $labels.reason }}"

      - alert: WakurouterRelayLostMessages
        expr: |
          increase(wakurouter_relay_dropped_total{reason=~"node_busy|slow_peer|too_large_for_peer"}[10m]) > 0
          or (wakurouter_relay_dropped_total{reason=~"node_busy|slow_peer|too_large_for_peer"} unless last_over_time(wakurouter_relay_dropped_total{reason=~"node_busy|slow_peer|too_large_for_peer"}[1h] offset 10m))
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} lost relayed messages: {{ $labels.reason }}"

      - alert: WakurouterTurningPeersAway
        expr: rate(wakurouter_refused_connections_total[5m]) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} turns peers away: {{ $labels.reason }}"

      - alert: WakurouterLimitNearlyFull
        expr: wakurouter_limit_used / wakurouter_limit_max > 0.8
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} uses {{ $value | humanizePercentage }} of {{ $labels.limit }}"

      - alert: WakurouterSlowPushes
        expr: histogram_quantile(0.99, rate(wakurouter_push_latency_seconds_bucket[5m])) > 5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "One push in a hundred waits over 5 s on {{ $labels.instance }}"

      - alert: WakurouterSlowQueries
        expr: histogram_quantile(0.99, rate(wakurouter_query_latency_seconds_bucket[5m])) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "One query in a hundred takes over a second on {{ $labels.instance }}"
