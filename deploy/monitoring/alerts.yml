# Prometheus alert rules. The first expects the scrape job to be named "shrike".
groups:
  - name: shrike
    rules:
      - alert: ShrikeDown
        expr: up{job="shrike"} == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The daemon does not answer Prometheus."}
      - alert: ShrikeDropsQueries
        expr: sum without (reason) (rate(shrike_dropped_total{reason=~"ring-full|queue-full|socket-buffer"}[5m])) > 0.001 * rate(shrike_queries_total[5m])
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "Queries are lost for want of capacity. See `shrike stats`."}
      - alert: ShrikeFailsQueries
        expr: sum without (reason) (rate(shrike_failures_total[5m])) > 0.05 * rate(shrike_queries_total[5m])
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Over 5% of queries fail. `shrike stats` has the reasons."}
      - alert: ShrikeUpstreamDown
        expr: shrike_upstream_servers{state="down"} > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "A forwarder does not answer. See `shrike upstreams`."}
      - alert: ShrikeZoneFlooded
        expr: rate(shrike_failures_total{reason="zone-limit"}[5m]) > 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "One zone is at its limit of resolutions. See `shrike top`."}
      - alert: ShrikeHint
        expr: shrike_hint_alarms > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "An in-tree hint reports {{ $labels.kind }}. See `shrike hints list`."}
      - alert: ShrikeAnchorsRevoked
        expr: shrike_anchor_alarms{kind="all-revoked"} > 0
        for: 0m
        labels: {severity: critical}
        annotations: {summary: "A zone has no trust anchor left, so all its names fail. See `shrike anchors list`."}
      - alert: ShrikeAnchor
        expr: shrike_anchor_alarms > 0
        for: 6h
        labels: {severity: warning}
        annotations: {summary: "A trust anchor reports {{ $labels.kind }}. See `shrike anchors list`."}
      - alert: ShrikeAdot
        expr: shrike_adot_alarms > 0 and ignoring (kind, reason) rate(shrike_failures_total{reason="adot"}[10m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Names fail because their servers cannot be authenticated. See `shrike adot status`."}
      - alert: ShrikeOdar
        expr: shrike_odar_alarms > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "ODAR reports {{ $labels.kind }}. See `shrike odar status`."}
      - alert: ShrikeZone
        expr: shrike_zone_alarms > 0
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "A local or policy zone reports {{ $labels.kind }}. See `shrike zones list`."}
      - alert: ShrikeDaemon
        expr: shrike_daemon_alarms > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The daemon reports {{ $labels.kind }}. Its log has the cause."}
      - alert: ShrikeFleetTampered
        expr: increase(shrike_fleet_operations_total{kind="rejected"}[10m]) > 0
        for: 0m
        labels: {severity: warning}
        annotations: {summary: "Redis holds entries that no node of this fleet wrote."}
