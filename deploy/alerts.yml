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
