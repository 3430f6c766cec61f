# Where Prometheus sends its alerts.
- targets: ["127.0.0.1:9093"]
