# Prometheus alerts on the output of `dssadm stats --prometheus`.
groups:
  - name: tgt-dss-cache
    rules:
      - alert: DssSsdFailed
        expr: dss_cache_failed == 1
        labels:
          severity: critical
        annotations:
          summary: "The SSD {{ $labels.cache }} has failed; run dssadm stats, then dssadm replace"

      - alert: DssMirrorDegraded
        expr: dss_mirror_degraded == 1
        labels:
          severity: critical
        annotations:
          summary: "The mirror {{ $labels.cache }} has lost a member; run dssadm stats, then dssadm mirror add"

      - alert: DssMirrorMendsData
        expr: increase(dss_mirror_mended_blocks_total[1h]) > 0
        labels:
          severity: warning
        annotations:
          summary: "A member of {{ $labels.cache }} returns damaged blocks; dssadm stats --json shows which"

      - alert: DssLunRefused
        expr: dss_lun_refused == 1
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.lun }} is offline; dssadm stats gives the cause and the way out"

      - alert: DssWritesRefused
        expr: dss_lun_read_only == 1 or dss_lun_missing_bytes > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.disk }} is read-only or has shrunk, so its LUN refuses writes"

      - alert: DssCacheLacksSpace
        expr: dss_cache_lacks_space == 1
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.cache }} caches nothing more until its file system has room"

      - alert: DssCleanerStuck
        expr: dss_lun_disk_failing == 1 and dss_lun_dirty_bytes > 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "Dirty data cannot be written to {{ $labels.disk }}; mend the disk or free space"

      - alert: DssDiskHung
        expr: >
          dss_device_hung == 1
          or dss_device_requests_in_flight > 0
          and sum without (operation) (increase(dss_device_latency_seconds_count[5m])) == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.device }} has stopped answering"

      - alert: DssDataLost
        expr: dss_lun_lost_blocks > 0 or dss_lun_doubtful_bytes > 0
        labels:
          severity: critical
        annotations:
          summary: "Sectors of {{ $labels.disk }} are lost; dssadm check lists them"

      - alert: DssSsdDamagesData
        expr: increase(dss_cache_damaged_clean_blocks_total[1h]) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.cache }} returns damaged blocks; replace it before it loses dirty ones"

      - alert: DssDirtyDataNotServed
        expr: dss_lun_dirty_bytes > 0 and ignoring (state) dss_lun_state{state="absent"}
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.disk }} is out of service but incomplete; run dssadm flush"
