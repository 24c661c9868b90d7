# Example Prometheus rules for hyperion-capture.
groups:
  - name: hyperion-capture
    rules:
      - alert: HyperionDroppingPackets
        expr: increase(hyperion_dropped_packets_total[5m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.interface }} is dropping packets; cause: {{ $labels.cause }}"
      - alert: HyperionVolumeAway
        expr: hyperion_volume_online == 0
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: The volume takes no writes; packets are dropped once the buffer is full
      - alert: HyperionInterfaceDown
        expr: hyperion_interface_up == 0
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.interface }} is down or gone"
