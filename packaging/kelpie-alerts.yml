# Prometheus alert rules for Kelpie. Scrape every node, in one job for each cluster,
# with a name that begins with "kelpie".
groups:
  - name: kelpie-critical
    rules:
      - alert: KelpieNoQuorum
        expr: max without (instance) (kelpie_quorum) == 0 and max without (instance) (kelpie_member) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.job }} has no quorum, so guests may be waiting"
          description: "Start the nodes that are down, or mend the network. To see which: kelpie status"

      - alert: KelpieWritesWaiting
        expr: max without (instance) (kelpie_cluster_stalled_groups) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Writes to volumes with {{ $labels.policy }} are waiting for disks"
          description: "Bring back what is down. To see what: kelpie status"

      - alert: KelpieUnavailable
        expr: max without (instance, state) (kelpie_health{state="unavailable"} and ignoring (state) kelpie_member == 1) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Guests of {{ $labels.job }} may be waiting"
          description: "To see which volumes, and why: kelpie status"

      - alert: KelpieNoRedundancyLeft
        expr: max without (instance) (kelpie_cluster_spare_zones <= 0 and kelpie_cluster_degraded_groups > 0)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "One more failure could lose data with {{ $labels.policy }}"
          description: "Bring back or replace what is down, and stop no other node. See: kelpie status"

      - alert: KelpieDataLost
        expr: max without (instance) (kelpie_cluster_lost_bytes) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanize1024 }}B are bad on every copy"
          description: "Write those blocks again, or restore a backup. To see which: kelpie status"

      - alert: KelpieDataUnvouched
        expr: max without (instance) (kelpie_cluster_unvouched) == 1
        labels: {severity: critical}
        annotations:
          summary: "Parts of some volumes may be stale"
          description: "Restore a backup to a new volume, and delete the old. To see which: kelpie status"

      - alert: KelpieDiskFull
        expr: kelpie_disk_full == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Disk {{ $labels.disk }} of {{ $labels.instance }} is full, so writes that need space fail"
          description: "Delete or trim volumes, free space on its file system, or add disks."

  - name: kelpie-warning
    rules:
      - alert: KelpieNotScraped
        expr: up{job=~"kelpie.*"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} gives no metrics"
          description: "See whether the node runs, with --http. If no node does, no other alert can fire."

      - alert: KelpieNodeDown
        expr: max without (instance) (kelpie_cluster_node_up + kelpie_cluster_node_maintenance) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.node }} is down"
          description: "Start it again, or if it is gone for good: kelpie node remove {{ $labels.node }} --yes"

      - alert: KelpieDiskDown
        expr: kelpie_disk_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Disk {{ $labels.disk }} of {{ $labels.instance }} is down"
          description: "Mend it, or if it is gone for good: kelpie disk remove {{ $labels.id }} --yes"

      - alert: KelpieStillDegraded
        expr: max without (instance) (kelpie_cluster_degraded_groups) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} groups with {{ $labels.policy }} still lack a copy or a shard"
          description: "Recovery is slow, or has no disk to rebuild on. See: kelpie status"

      - alert: KelpieDegraded
        expr: max without (instance, state) (kelpie_health{state="degraded"}) == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} has had a problem for half an hour"
          description: "It may be one with no alert of its own, such as a bad link or a slow disk. See: kelpie status"

      - alert: KelpieDiskFillingUp
        expr: kelpie_disk_used_bytes / kelpie_disk_size_bytes > 0.8
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Disk {{ $labels.disk }} of {{ $labels.instance }} is {{ $value | humanizePercentage }} full"
          description: "Add disks, or delete volumes and snapshots. A rebuild needs free space too."

      - alert: KelpieDiskSlow
        expr: histogram_quantile(0.99, rate(kelpie_disk_request_seconds_bucket[5m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One {{ $labels.op }} in 100 takes over a second on disk {{ $labels.disk }} of {{ $labels.instance }}"
          description: "Check the device. To see what loads it: kelpie top"

      - alert: KelpieVolumeErrors
        expr: increase(kelpie_volume_errors_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A {{ $labels.op }} of volume {{ $labels.volume }} has failed"
          description: "A disk is full, a block is lost, or a second client tried to write. See: kelpie status"

      - alert: KelpieScrubRepaired
        expr: increase(kelpie_scrub_repairs_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Scrub has mended bad blocks on {{ $labels.instance }}"
          description: "Its log names the disk. Check that device."

      - alert: KelpieScrubFailing
        expr: increase(kelpie_scrub_errors_total[3h]) > 2
        labels: {severity: warning}
        annotations:
          summary: "Scrub keeps failing on {{ $labels.instance }}"
          description: "To see why: kelpie scrub"
