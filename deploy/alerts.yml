# Example Prometheus rules. A link's status can be shared with a tie: see eldm_link_ambiguous.
groups:
  - name: eldm
    rules:
      - alert: LinkDown
        expr: eldm_link_status{status="down"} == 1
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.from }} to {{ $labels.to }} (port {{ $labels.port }}) is down"
      - alert: LinkCongested
        expr: eldm_link_status{status="congested"} == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.from }} to {{ $labels.to }} (port {{ $labels.port }}) is congested"
      - alert: LinkDeepQueue
        # Set this to the wait that your calls or games can stand.
        expr: eldm_link_excess_p95_seconds > 0.02
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "One packet in 20 waits {{ $value | humanizeDuration }} from {{ $labels.from }} to {{ $labels.to }}"
      - alert: LinkLossy
        expr: eldm_link_status{status="lossy"} == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.from }} to {{ $labels.to }} (port {{ $labels.port }}) loses probes"
      - alert: LinksUnmeasured
        expr: sum without (from, to, port, status) (eldm_link_status{status="unidentified"}) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} directed links are not being measured"
      - alert: LinkFiguresOld
        # A figure is held while its link waits for probes. Raise this with a long --period-s.
        expr: max without (from, to, port) (eldm_link_age_seconds) > 60
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Some links' figures are {{ $value | humanizeDuration }} old"
      - alert: EldmStale
        expr: eldm_report_stale == 1 or up{job="eldm"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "ELDM at {{ $labels.instance }} has had no recent reply"
      - alert: EldmNotProgrammed
        expr: eldm_switch_programmed == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "ELDM cannot keep its entries on the switch {{ $labels.switch }}"
      - alert: EldmAgentDown
        expr: eldm_agent_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The agent at {{ $labels.agent }} is not taking part"
