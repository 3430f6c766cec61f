groups:
  - name: spectrad
    rules:
      - alert: SpectradDown
        expr: up{job="spectrad"} == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "spectrad at {{ $labels.instance }} does not answer"

      - alert: SpectradStreamStale
        expr: spectrad_stream_stale == 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.stream }} has stopped sending"

      - alert: SpectradFramesLost
        expr: >
          rate(spectrad_frames_lost_total[5m])
          / (rate(spectrad_frames_lost_total[5m]) + rate(spectrad_frames_total[5m])) > 0.01
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.stream }} loses {{ $value | humanizePercentage }} of its frames"

      - alert: SpectradSolvesFailing
        expr: >
          sum without (outcome) (rate(spectrad_solves_total{outcome!="ok"}[5m]))
          / sum without (outcome) (rate(spectrad_solves_total[5m])) > 0.1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value | humanizePercentage }} of the solves at {{ $labels.instance }} fail or are degraded"

      # One stream among hundreds does not move the share above.
      - alert: SpectradStreamDegraded
        expr: spectrad_stream_degraded == 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The spectra of {{ $labels.stream }} are degraded; its notes say why"

      - alert: SpectradDrift
        expr: spectrad_drift_score > 0.2
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The spectrum of {{ $labels.stream }} has moved away from its baseline"

      # The frequencies are values and not labels, so a change that moves a little stays the same alert.
      - alert: SpectradChange
        expr: spectrad_change_decibels
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $series := printf "{instance=%q,stream=%q,channel=%q}" $labels.instance $labels.stream $labels.channel -}}
            {{ $labels.stream }}, channel {{ $labels.channel }}: {{ printf "%+.1f" $value }} dB from
            {{ range query (print "spectrad_change_low_hertz" $series) }}{{ printf "%.1f" .Value }}{{ end }} to
            {{ range query (print "spectrad_change_high_hertz" $series) }}{{ printf "%.1f" .Value }}{{ end }} Hz

      - alert: SpectradShardDown
        expr: spectrad_shard_up == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "Ray has not brought shard {{ $labels.shard }} back"
