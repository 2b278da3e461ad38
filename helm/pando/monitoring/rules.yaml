# A plain Prometheus rule file, which also works outside Kubernetes with a scrape job named "pando".
groups:
  - name: pando-slo
    rules:
      - record: region_class:pando_slo_commands:rate5m
        expr: sum by (namespace, region, class) (rate(pando_slo_commands_total[5m]))
      # A scrape can fall between the two counters' updates, hence the clamp.
      - record: region_class:pando_slo_bad_commands:rate5m
        expr: |
          clamp_min(
            region_class:pando_slo_commands:rate5m
              - sum by (namespace, region, class) (rate(pando_slo_good_commands_total[5m])),
            0)
      - record: region_class:pando_slo_budget:ratio
        expr: 1 - max by (namespace, region, class) (pando_slo_target_ratio)
      # At a burn rate of 1, exactly as many commands miss the SLO as it allows.
      - record: region_class:pando_slo_burn:ratio_rate5m
        expr: |
          region_class:pando_slo_bad_commands:rate5m
            / region_class:pando_slo_commands:rate5m
            / region_class:pando_slo_budget:ratio
      # Longer windows sum the recorded rates, so their cost does not grow with the number of pods.
      - record: region_class:pando_slo_burn:ratio_rate30m
        expr: |
          sum_over_time(region_class:pando_slo_bad_commands:rate5m[30m])
            / sum_over_time(region_class:pando_slo_commands:rate5m[30m])
            / region_class:pando_slo_budget:ratio
      - record: region_class:pando_slo_burn:ratio_rate1h
        expr: |
          sum_over_time(region_class:pando_slo_bad_commands:rate5m[1h])
            / sum_over_time(region_class:pando_slo_commands:rate5m[1h])
            / region_class:pando_slo_budget:ratio
      - record: region_class:pando_slo_burn:ratio_rate6h
        expr: |
          sum_over_time(region_class:pando_slo_bad_commands:rate5m[6h])
            / sum_over_time(region_class:pando_slo_commands:rate5m[6h])
            / region_class:pando_slo_budget:ratio
      - record: region_class:pando_slo_burn:ratio_rate3d
        expr: |
          sum_over_time(region_class:pando_slo_bad_commands:rate5m[3d])
            / sum_over_time(region_class:pando_slo_commands:rate5m[3d])
            / region_class:pando_slo_budget:ratio

      # 2% of a 30-day budget in an hour, or 5% in six. The short windows end the alert with its cause.
      - alert: PandoSloFastBurn
        expr: |
          (region_class:pando_slo_burn:ratio_rate1h > 14.4 and region_class:pando_slo_burn:ratio_rate5m > 14.4)
            or (region_class:pando_slo_burn:ratio_rate6h > 6 and region_class:pando_slo_burn:ratio_rate30m > 6)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: >-
            {{ $labels.region }} spends its {{ $labels.class }} error budget
            {{ $value | printf "%.0f" }} times too fast.
          runbook: docs/runbook.md#pandoslofastburn

      # 10% of it in three days.
      - alert: PandoSloSlowBurn
        expr: |
          region_class:pando_slo_burn:ratio_rate3d > 1 and region_class:pando_slo_burn:ratio_rate6h > 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.region }} is on course to miss its {{ $labels.class }} SLO.
          runbook: docs/runbook.md#pandosloslowburn

      - alert: PandoSloOutOfReach
        expr: |
          max by (namespace, region, class) (pando_predicted_latency_seconds > pando_slo_deadline_seconds)
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: >-
            Round trips alone make a {{ $labels.class }} from {{ $labels.region }} take
            {{ $value | humanizeDuration }}, which is beyond its SLO.
          runbook: docs/runbook.md#pandoslooutofreach

  - name: pando-redundancy
    rules:
      # The worst view among a region's nodes.
      - record: region:pando_spare_sites:min
        expr: min by (namespace, region) (pando_spare_sites)
      - record: region:pando_tolerated_faults:max
        expr: max by (namespace, region) (pando_tolerated_faults)

      - alert: PandoRedundancyReduced
        expr: region:pando_spare_sites:min < region:pando_tolerated_faults:max
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.region }} has {{ $value }} spare sites, fewer than the plan provides.
          runbook: docs/runbook.md#pandoredundancyreduced

      - alert: PandoNoSpareSite
        expr: region:pando_spare_sites:min == 0 and region:pando_tolerated_faults:max > 0
        for: 30m
        labels: {severity: critical}
        annotations:
          summary: >-
            One more failed site stops writes from {{ $labels.region }}.
          runbook: docs/runbook.md#pandonosparesite

      - alert: PandoWritesStopped
        expr: region:pando_spare_sites:min < 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: >-
            A node in {{ $labels.region }} reaches too few sites to write.
          runbook: docs/runbook.md#pandowritesstopped

      - alert: PandoSiteUnreachable
        expr: count by (namespace, site, shard) (pando_site_reachable == 0)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: >-
            Shard {{ $labels.shard }} of {{ $labels.site }} is out of reach or does not vote,
            as seen by {{ $value }} node(s).
          runbook: docs/runbook.md#pandositeunreachable

      - alert: PandoSiteNotVoting
        expr: pando_site_voting == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ or $labels.pod $labels.instance }} in {{ $labels.region }} runs but does not vote.
          runbook: docs/runbook.md#pandositenotvoting

      - alert: PandoRebuildBlocked
        expr: pando_site_rebuild_blocked == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: >-
            {{ or $labels.pod $labels.instance }} in {{ $labels.region }} has lost its data, and too few other sites
            vote to rebuild it.
          runbook: docs/runbook.md#pandorebuildblocked

      # The limit is a recording rule of its own, which the chart adds for a schedule of backups.
      - alert: PandoBackupOld
        expr: |
          time() - max by (namespace) (pando_last_backup_timestamp_seconds)
            > on (namespace) namespace:pando_backup_max_age:seconds
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: >-
            The latest backup is overdue, or none has been made.
          runbook: docs/runbook.md#pandobackupold

      - alert: PandoRepairBacklog
        expr: pando_site_repair_backlog > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ or $labels.pod $labels.instance }} in {{ $labels.region }} has had keys to repair for an hour.
          runbook: docs/runbook.md#pandorepairbacklog

      - alert: PandoCorruptSplits
        expr: increase(pando_protocol_events_total{event="corrupt_split"}[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ or $labels.pod $labels.instance }} in {{ $labels.region }} found damaged splits.
          runbook: docs/runbook.md#pandocorruptsplits

  - name: pando-nodes
    rules:
      - alert: PandoTargetDown
        expr: up{job="pando"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: >-
            Prometheus cannot scrape {{ or $labels.pod $labels.instance }}.
          runbook: docs/runbook.md#pandotargetdown

      - alert: PandoDiskFilling
        expr: |
          pando_site_disk_free_bytes / (pando_site_disk_free_bytes + pando_site_disk_used_bytes) < 0.15
            or (
              pando_site_disk_free_bytes < pando_site_disk_used_bytes
                and predict_linear(pando_site_disk_free_bytes[6h], 24 * 3600) < 0
            )
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: >-
            The disk of {{ or $labels.pod $labels.instance }} in {{ $labels.region }} is nearly full,
            or will be within a day.
          runbook: docs/runbook.md#pandodiskfilling

      - alert: PandoSlowDisk
        expr: histogram_quantile(0.99, rate(pando_site_sync_duration_seconds_bucket[10m])) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: >-
            One sync in a hundred takes {{ or $labels.pod $labels.instance }} in {{ $labels.region }}
            {{ $value | humanizeDuration }} or more.
          runbook: docs/runbook.md#pandoslowdisk

      - alert: PandoClockWrong
        expr: pando_clock_wrong == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ or $labels.pod $labels.instance }} in {{ $labels.region }} takes no part, because the sites' clocks
            disagree with its own.
          runbook: docs/runbook.md#pandoclockwrong

      - alert: PandoClockSkew
        expr: max by (namespace, region, site) (abs(pando_peer_clock_skew_seconds)) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: >-
            Clocks in {{ $labels.region }} and at the site {{ $labels.site }} differ by
            {{ $value | humanizeDuration }}.
          runbook: docs/runbook.md#pandoclockskew

      - alert: PandoCertificateExpiring
        expr: |
          min by (namespace, region, certificate) (pando_certificate_expiry_timestamp_seconds) - time()
            < 14 * 24 * 3600
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: >-
            A {{ $labels.certificate }} certificate in {{ $labels.region }} expires within two weeks.
          runbook: docs/runbook.md#pandocertificateexpiring

      - alert: PandoPlanChangeStuck
        expr: max by (namespace) (pando_plan_changing) == 1
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: >-
            A change of plan has been under way for six hours.
          runbook: docs/runbook.md#pandoplanchangestuck
