groups:
  - name: coflow
    rules:
      - alert: CoflowCoordinatorDown
        expr: up{job="coflow-coordinator"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The coordinator at {{ $labels.instance }} cannot be scraped."

      - alert: CoflowAgentDown
        expr: coflow_agents_down > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Ports with no agent: {{ $value }}. `coflow status` names them."

      # Receivers report once a wall second, so at a high --speed even a coflow that is moving seems to wait.
      - alert: CoflowStarving
        expr: >-
          coflow_longest_wait_workload_seconds > 300
          and coflow_longest_wait_workload_seconds / coflow_speed_ratio > 10
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "A coflow has delivered nothing for {{ $value | printf \"%.0f\" }} workload seconds."

      # Some overruns are normal: a lead that no plan ever overran would delay every arrival.
      - alert: CoflowPlannerBehind
        expr: >-
          rate(coflow_overrun_plans_total[2m]) / rate(coflow_plans_total[2m]) > 0.5
          and increase(coflow_plans_total[2m]) >= 10
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of plans take too long and are made again."

      - alert: CoflowTimetablesLate
        expr: histogram_quantile(0.9, rate(coflow_timetable_lateness_seconds_bucket[2m])) > 0.1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: More than a tenth of timetables arrive over 100 ms late, so links stand idle.
