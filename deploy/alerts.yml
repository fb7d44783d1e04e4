# Example rules for Prometheus 2.42 or later. docs/incidents.md explains them.
#
# An incident stays open while its fault wavers or recurs, and counts the time for which the fault
# was present, outside maintenance. So the rules on incidents need no `for`.
groups:
  - name: eldm
    rules:
      # 1 or 0 for each scrape target that has ever been ELDM, whatever its job is called.
      - record: eldm:up
        expr: up and on (job, instance) (eldm_report_stale or last_over_time(eldm:up[1d]))

      # These two keep their last values while the service is away, so that a restart resolves no alert.
      - record: eldm:incident_fault_seconds
        expr: >-
          eldm_incident_fault_seconds or (eldm:incident_fault_seconds
          and on (job, instance) eldm:up unless on (job, instance) eldm_incidents_open)
      - record: eldm:incident_info
        expr: >-
          eldm_incident_info or (eldm:incident_info
          and on (job, instance) eldm:up unless on (job, instance) eldm_incidents_open)

      - alert: SwitchDown
        expr: eldm:incident_fault_seconds{kind="switch_down"} >= 15
        labels: {severity: critical}
        annotations: &incident
          summary: >-
            {{ with printf "eldm:incident_info{id='%s'}" $labels.id | query }}{{ . | first | label "summary" }}{{ end }}
      - alert: LinkDown
        # The kind is left out of the labels, so that the alert stays the same if the link starts to flap.
        expr: >-
          max without (kind) (eldm:incident_fault_seconds{kind="down"} >= 15
          or eldm:incident_fault_seconds{kind="flapping"} > 0)
        labels: {severity: critical, status: down}
        annotations: *incident
      - alert: LinkCongested
        expr: eldm:incident_fault_seconds{kind="congestion"} >= 30
        labels: {severity: warning, status: congested}
        annotations: *incident
      - alert: LinkLossy
        expr: eldm:incident_fault_seconds{kind="loss"} >= 30
        labels: {severity: warning, status: lossy}
        annotations: *incident
      - alert: EldmNotProgrammed
        expr: eldm:incident_fault_seconds{component="tables"} >= 120
        labels: {severity: warning}
        annotations: *incident
      - alert: EldmAgentDown
        expr: eldm:incident_fault_seconds{component="agent"} >= 120
        labels: {severity: warning}
        annotations: *incident
      - alert: EldmImpaired
        # EldmStale covers a stale report.
        expr: eldm:incident_fault_seconds{kind="monitor", component!~"tables|agent|report"} >= 120
        labels: {severity: warning}
        annotations: *incident

      - alert: EldmStale
        expr: eldm_report_stale == 1 or eldm:up == 0 or up{job="eldm"} == 0 or absent(eldm:up)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "ELDM{{ with $labels.instance }} at {{ . }}{{ end }} is not running, or has had no recent reply"
      - alert: LinkDeepQueue
        # Set this to the wait that your calls or games can stand.
        expr: >-
          eldm_link_excess_p95_seconds * on (job, instance, from, to, port)
          group_left (from_interface, description) eldm_link_info > 0.02
          unless on (job, instance, from, port) eldm_link_in_maintenance
        for: 5m
        keep_firing_for: 3m
        labels: {severity: warning}
        annotations:
          summary: >-
            One packet in 20 waits {{ $value | humanizeDuration }} from {{ $labels.from }}
            ({{ or $labels.from_interface (print "port " $labels.port) }}) to {{ $labels.to }}{{ with $labels.description }}: {{ . }}{{ end }}
      - alert: LinksUnmeasured
        expr: >-
          sum without (from, to, port, status) (eldm_link_status{status="unidentified"}
          unless on (job, instance, from, port) (eldm_link_in_incident or eldm_link_in_maintenance)) > 0
          unless on (job, instance) eldm_report_stale == 1
        for: 10m
        keep_firing_for: 3m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} directed links are not being measured"
      - alert: LinkFiguresOld
        # A figure is held while its link waits for probes. Raise this with a long --period-s.
        expr: >-
          max without (from, to, port) (eldm_link_age_seconds
          unless on (job, instance, from, port) eldm_link_in_maintenance) > 60
        for: 5m
        keep_firing_for: 3m
        labels: {severity: warning}
        annotations:
          summary: "Some links' figures are {{ $value | humanizeDuration }} old"
