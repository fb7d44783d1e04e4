# For `promtool test rules`. The job is not called "eldm", on purpose.
rule_files: [alerts.yml]
evaluation_interval: 15s
tests:
  - name: a link that starts to flap keeps its one alert through a restart, until its incident ends
    interval: 15s
    input_series:
      - {series: 'up{job="net", instance="m"}', values: 1x7 0 0 1x20}
      - {series: 'eldm_report_stale{job="net", instance="m"}', values: 0x7 stale _ 1 0x19}
      - {series: 'eldm_incidents_open{job="net", instance="m", kind="down"}', values: 1x7 stale _ _ 0x19}
      - series: 'eldm_incident_fault_seconds{job="net", instance="m", id="x", kind="down", from="a", to="b", port="3"}'
        values: 0 10 20 stale
      - series: 'eldm_incident_fault_seconds{job="net", instance="m", id="x", kind="flapping", from="a", to="b", port="3"}'
        values: _ _ _ 25+5x4 stale _ _ 50+0x5 stale
      - series: 'eldm_incident_info{job="net", instance="m", id="x", summary="Flapping on a>b (eth1)", ambiguous="false"}'
        values: 1x7 stale _ _ 1x5 stale
    alert_rule_test:
      - {eval_time: 15s, alertname: LinkDown}
      - eval_time: 30s
        alertname: LinkDown
        exp_alerts: &down
          - exp_labels: {job: net, instance: m, id: x, from: a, to: b, port: "3", severity: critical, status: down}
            exp_annotations: {summary: Flapping on a>b (eth1)}
      - {eval_time: 45s, alertname: LinkDown, exp_alerts: *down}
      - {eval_time: 2m, alertname: LinkDown, exp_alerts: *down}
      - {eval_time: 2m30s, alertname: LinkDown, exp_alerts: *down}
      - {eval_time: 2m45s, alertname: LinkDown, exp_alerts: *down}
      - {eval_time: 2m45s, alertname: EldmStale}
      - {eval_time: 4m15s, alertname: LinkDown}

  - name: each kind has its alert, and one under maintenance has none
    interval: 15s
    input_series:
      - {series: 'eldm_incident_fault_seconds{id="1", kind="congestion"}', values: 0+15x9}
      - {series: 'eldm_incident_fault_seconds{id="2", kind="loss"}', values: 0+15x9}
      - {series: 'eldm_incident_fault_seconds{id="3", kind="switch_down", switch="d"}', values: 0+15x9}
      - {series: 'eldm_incident_fault_seconds{id="4", kind="monitor", component="agent"}', values: 0+15x9}
      - {series: 'eldm_incident_fault_seconds{id="5", kind="monitor", component="tables"}', values: 0+15x9}
      - {series: 'eldm_incident_fault_seconds{id="6", kind="monitor", component="storage"}', values: 0+15x9}
      - {series: 'eldm_incident_fault_seconds{id="7", kind="flapping"}', values: 0x9}
      - {series: 'eldm_incident_fault_seconds{id="8", kind="monitor", component="report"}', values: 0+15x9}
      - {series: 'eldm_incident_info{id="2", summary="Loss on one or more of a>b, b>c; ambiguous"}', values: 1x9}
    alert_rule_test:
      - eval_time: 30s
        alertname: LinkLossy
        exp_alerts:
          - exp_labels: {id: "2", kind: loss, severity: warning, status: lossy}
            exp_annotations: {summary: "Loss on one or more of a>b, b>c; ambiguous"}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{id!=""})
        eval_time: 15s
        exp_samples: [{labels: '{alertname="SwitchDown"}', value: 1}]
      - expr: count by (alertname, id) (ALERTS{id!=""})
        eval_time: 2m
        exp_samples:
          - {labels: '{alertname="LinkCongested", id="1"}', value: 1}
          - {labels: '{alertname="LinkLossy", id="2"}', value: 1}
          - {labels: '{alertname="SwitchDown", id="3"}', value: 1}
          - {labels: '{alertname="EldmAgentDown", id="4"}', value: 1}
          - {labels: '{alertname="EldmNotProgrammed", id="5"}', value: 1}
          - {labels: '{alertname="EldmImpaired", id="6"}', value: 1}

  - name: a dead service alerts for as long as it is dead, and another job's target does not
    interval: 1m
    input_series:
      - {series: 'up{job="net", instance="m"}', values: 1 1 0x60}
      - {series: 'up{job="node", instance="m"}', values: 1 1 0x60}
      - {series: 'eldm_report_stale{job="net", instance="m"}', values: 0 0 stale}
    alert_rule_test:
      - {eval_time: 2m30s, alertname: EldmStale}
      - eval_time: 3m
        alertname: EldmStale
        exp_alerts: &dead
          - exp_labels: {job: net, instance: m, severity: critical}
            exp_annotations: {summary: "ELDM at m is not running, or has had no recent reply"}
      - {eval_time: 1h, alertname: EldmStale, exp_alerts: *dead}

  - name: a service that was never scraped alerts
    interval: 1m
    input_series: [{series: 'up{job="net", instance="m"}', values: 0x5}]
    alert_rule_test:
      - eval_time: 2m
        alertname: EldmStale
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "ELDM is not running, or has had no recent reply"}

  - name: links that an incident or maintenance accounts for raise no second alert
    interval: 1m
    input_series:
      - {series: 'eldm_link_status{from="a", to="b", port="1", status="unidentified"}', values: 1x15}
      - {series: 'eldm_link_status{from="a", to="c", port="2", status="unidentified"}', values: 1x15}
      - {series: 'eldm_link_status{from="a", to="d", port="3", status="unidentified"}', values: 1x15}
      - {series: 'eldm_link_in_incident{from="a", to="b", port="1"}', values: 1x15}
      - {series: 'eldm_link_in_maintenance{from="a", to="c", port="2"}', values: 1x15}
      - {series: 'eldm_link_excess_p95_seconds{from="a", to="c", port="2"}', values: 0.03x15}
      - {series: 'eldm_link_excess_p95_seconds{from="a", to="d", port="3"}', values: 0.03x9 stale 0.03x4}
      - {series: 'eldm_link_info{from="a", to="c", port="2"}', values: 1x15}
      - {series: 'eldm_link_info{from="a", to="d", port="3", from_interface="eth1", description="West"}', values: 1x15}
    alert_rule_test:
      - eval_time: 11m
        alertname: LinksUnmeasured
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: 1 directed links are not being measured}
      - eval_time: 10m30s
        alertname: LinkDeepQueue
        exp_alerts:
          - exp_labels: {from: a, to: d, port: "3", from_interface: eth1, description: West, severity: warning}
            exp_annotations: {summary: "One packet in 20 waits 30ms from a (eth1) to d: West"}
