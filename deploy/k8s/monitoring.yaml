# Generated from the chart by scripts/generate-manifests.sh.
---
apiVersion: v1
kind: ConfigMap
metadata:
  labels:
    app.kubernetes.io/component: monitoring
    app.kubernetes.io/instance: pando
    app.kubernetes.io/name: pando
    app.kubernetes.io/version: 0.1.0
    grafana_dashboard: "1"
  name: pando-dashboards
data:
  pando-sites.json: |
    {
      "uid": "pando-sites",
      "title": "Pando / Sites",
      "tags": ["pando"],
      "schemaVersion": 39,
      "graphTooltip": 1,
      "refresh": "30s",
      "time": {"from": "now-6h", "to": "now"},
      "links": [{"type": "dashboards", "tags": ["pando"], "includeVars": true, "keepTime": true}],
      "templating": {
        "list": [
          {"name": "datasource", "type": "datasource", "query": "prometheus"},
          {
            "name": "namespace",
            "type": "query",
            "datasource": {"type": "prometheus", "uid": "${datasource}"},
            "query": "label_values(pando_plan_epoch, namespace)",
            "refresh": 2,
            "sort": 1,
            "multi": true,
            "includeAll": true,
            "allValue": ".*",
            "current": {"text": "All", "value": "$__all"}
          },
          {
            "name": "region",
            "type": "query",
            "datasource": {"type": "prometheus", "uid": "${datasource}"},
            "query": "label_values(pando_plan_epoch{namespace=~\"$namespace\"}, region)",
            "refresh": 2,
            "sort": 1,
            "multi": true,
            "includeAll": true,
            "allValue": ".*",
            "current": {"text": "All", "value": "$__all"}
          }
        ]
      },
      "panels": [
        {"id": 1, "type": "row", "title": "Redundancy", "gridPos": {"x": 0, "y": 0, "w": 24, "h": 1}},
        {
          "id": 2,
          "type": "stat",
          "title": "Spare sites",
          "description": "How many more sites can fail before writes from this region stop.",
          "gridPos": {"x": 0, "y": 1, "w": 6, "h": 5},
          "datasource": {"type": "prometheus", "uid": "${datasource}"},
          "fieldConfig": {
            "defaults": {
              "unit": "none",
              "thresholds": {
                "mode": "absolute",
                "steps": [
                  {"color": "red", "value": null},
                  {"color": "orange", "value": 0},
                  {"color": "green", "value": 1}
                ]
              }
            },
            "overrides": []
          },
          "targets": [
            {
              "refId": "A",
              "expr": "min by (region) (pando_spare_sites{namespace=~\"$namespace\", region=~\"$region\"})",
              "legendFormat": "{{region}}",
              "instant": true
            }
          ],
          "options": {"textMode": "value_and_name", "graphMode": "none"}
        },
        {
          "id": 3,
          "type": "stat",
          "title": "Voting",
          "description": "1 while the shard votes.",
          "gridPos": {"x": 6, "y": 1, "w": 6, "h": 5},
          "datasource": {"type": "prometheus", "uid": "${datasource}"},
          "fieldConfig": {
            "defaults": {
              "unit": "none",
              "thresholds": {
                "mode": "absolute",
                "steps": [{"color": "red", "value": null}, {"color": "green", "value": 1}]
              }
            },
            "overrides": []
          },
          "targets": [
            {
              "refId": "A",
              "expr": "pando_site_voting{namespace=~\"$namespace\", region=~\"$region\"}",
              "legendFormat": "{{region}} {{pod}}",
              "instant": true
            }
          ],
          "options": {"textMode": "value_and_name", "graphMode": "none"}
        },
        {
          "id": 4,
          "type": "stat",
          "title": "Certificates expire in",
          "description": "The soonest of each kind.",
          "gridPos": {"x": 12, "y": 1, "w": 6, "h": 5},
          "datasource": {"type": "prometheus", "uid": "${datasource}"},
          "fieldConfig": {
            "defaults": {
              "unit": "s",
              "thresholds": {
                "mode": "absolute",
                "steps": [{"color": "red", "value": null}, {"color": "green", "value": 1209600}]
              }
            },
            "overrides": []
          },
          "targets": [
            {
              "refId": "A",
              "expr": "min by (certificate) (pando_certificate_expiry_timestamp_seconds{namespace=~\"$namespace\", region=~\"$region\"}) - time()",
              "legendFormat": "{{certificate}}",
              "instant": true
            }
          ],
          "options": {"textMode": "value_and_name", "graphMode": "none"}
        },
        {
          "id": 5,
          "type": "stat",
          "title": "Plan",
          "description": "The oldest and newest epoch that a node has, and 1 while a change is under way.",
          "gridPos": {"x": 18, "y": 1, "w": 6, "h": 5},
          "datasource": {"type": "prometheus", "uid": "${datasource}"},
          "fieldConfig": {
            "defaults": {"unit": "none", "thresholds": {"mode": "absolute", "steps": [{"color": "text", "value": null}]}},
            "overrides": []
          },
          "targets": [
            {
              "refId": "A",
              "expr": "min(pando_plan_epoch{namespace=~\"$namespace\", region=~\"$region\"})",
              "legendFormat": "oldest epoch",
              "instant": true
            },
            {
              "refId": "B",
              "expr": "max(pando_plan_epoch{namespace=~\"$namespace\", region=~\"$region\"})",
              "legendFormat": "newest epoch",
              "instant": true
            },
            {
              "refId": "C",
              "expr": "max(pando_plan_changing{namespace=~\"$namespace\", region=~\"$region\"})",
              "legendFormat": "changing",
              "instant": true
            }
          ],
          "options": {"textMode": "value_and_name", "graphMode": "none"}
        },
        {"id": 6, "type": "row", "title": "Repair", "gridPos": {"x": 0, "y": 6, "w": 24, "h": 1}},
        {
          "id": 7,
          "type": "timeseries",
          "title": "Reachable",
          "description": "The share of nodes that reach each shard while it votes.",
          "gridPos": {"x": 0, "y": 7, "w": 8, "h": 8},
          "datasource": {"type": "prometheus", "uid": "${datasource}"},
          "fieldConfig": {"defaults": {"unit": "percentunit"}, "overrides": []},
          "targets": [
            {
              "refId": "A",
              "expr": "avg by (site, shard) (pando_site_reachable{namespace=~\"$namespace\", region=~\"$region\"} >= 0)",
              "legendFormat": "{{site}} {{shard}}"
            }
          ]
        },
        {
          "id": 8,
          "type": "timeseries",
          "title": "Repair backlog",
          "description": "Keys that are queued for repair.",
          "gridPos": {"x": 8, "y": 7, "w": 8, "h": 8},
          "datasource": {"type": "prometheus", "uid": "${datasource}"},
          "fieldConfig": {"defaults": {"unit": "none"}, "overrides": []},
          "targets": [
            {
              "refId": "A",
              "expr": "pando_site_repair_backlog{namespace=~\"$namespace\", region=~\"$region\"}",
              "legendFormat": "{{region}} {{pod}}"
            }
          ]
        },
        {
          "id": 9,
          "type": "timeseries",
          "title": "Background work",
          "description": "Repairs, damaged splits and erased tombstones.",
          "gridPos": {"x": 16, "y": 7, "w": 8, "h": 8},
          "datasource": {"type": "prometheus", "uid": "${datasource}"},
          "fieldConfig": {"defaults": {"unit": "ops"}, "overrides": []},
          "targets": [
            {
              "refId": "A",
              "expr": "sum by (region, event) (rate(pando_protocol_events_total{namespace=~\"$namespace\", region=~\"$region\", event=~\"key_repaired|corrupt_split|tombstone_erased\"}[$__rate_interval]))",
              "legendFormat": "{{region}} {{event}}"
            }
          ]
        },
        {"id": 10, "type": "row", "title": "Disk", "gridPos": {"x": 0, "y": 15, "w": 24, "h": 1}},
        {
          "id": 11,
          "type": "timeseries",
          "title": "Disk used",
          "description": "By the site's data.",
          "gridPos": {"x": 0, "y": 16, "w": 6, "h": 8},
          "datasource": {"type": "prometheus", "uid": "${datasource}"},
          "fieldConfig": {"defaults": {"unit": "bytes"}, "overrides": []},
          "targets": [
            {
              "refId": "A",
              "expr": "pando_site_disk_used_bytes{namespace=~\"$namespace\", region=~\"$region\"}",
              "legendFormat": "{{region}} {{pod}}"
            }
          ]
        },
        {
          "id": 12,
          "type": "timeseries",
          "title": "Disk free",
          "description": "Below site.min_free_bytes a site refuses values.",
          "gridPos": {"x": 6, "y": 16, "w": 6, "h": 8},
          "datasource": {"type": "prometheus", "uid": "${datasource}"},
          "fieldConfig": {"defaults": {"unit": "bytes"}, "overrides": []},
          "targets": [
            {
              "refId": "A",
              "expr": "pando_site_disk_free_bytes{namespace=~\"$namespace\", region=~\"$region\"}",
              "legendFormat": "{{region}} {{pod}}"
            }
          ]
        },
        {
          "id": 13,
          "type": "timeseries",
          "title": "Records",
          "description": "Keys and tombstones.",
          "gridPos": {"x": 12, "y": 16, "w": 6, "h": 8},
          "datasource": {"type": "prometheus", "uid": "${datasource}"},
          "fieldConfig": {"defaults": {"unit": "short"}, "overrides": []},
          "targets": [
            {
              "refId": "A",
              "expr": "pando_site_records{namespace=~\"$namespace\", region=~\"$region\"}",
              "legendFormat": "{{region}} {{pod}}"
            }
          ]
        },
        {
          "id": 14,
          "type": "timeseries",
          "title": "Sync time",
          "description": "How long it takes to make a group of writes durable.",
          "gridPos": {"x": 18, "y": 16, "w": 6, "h": 8},
          "datasource": {"type": "prometheus", "uid": "${datasource}"},
          "fieldConfig": {"defaults": {"unit": "s"}, "overrides": []},
          "targets": [
            {
              "refId": "A",
              "expr": "histogram_quantile(0.5, rate(pando_site_sync_duration_seconds_bucket{namespace=~\"$namespace\", region=~\"$region\"}[$__rate_interval]))",
              "legendFormat": "{{region}} {{pod}} p50"
            },
            {
              "refId": "B",
              "expr": "histogram_quantile(0.99, rate(pando_site_sync_duration_seconds_bucket{namespace=~\"$namespace\", region=~\"$region\"}[$__rate_interval]))",
              "legendFormat": "{{region}} {{pod}} p99"
            }
          ]
        },
        {"id": 15, "type": "row", "title": "Network", "gridPos": {"x": 0, "y": 24, "w": 24, "h": 1}},
        {
          "id": 16,
          "type": "timeseries",
          "title": "Round trip to each site",
          "description": "The slowest that a node of the region measures.",
          "gridPos": {"x": 0, "y": 25, "w": 6, "h": 8},
          "datasource": {"type": "prometheus", "uid": "${datasource}"},
          "fieldConfig": {"defaults": {"unit": "s"}, "overrides": []},
          "targets": [
            {
              "refId": "A",
              "expr": "max by (region, site) (pando_peer_round_trip_seconds{namespace=~\"$namespace\", region=~\"$region\"})",
              "legendFormat": "{{region}} to {{site}}"
            }
          ]
        },
        {
          "id": 17,
          "type": "timeseries",
          "title": "Sent to each site",
          "description": "On the connections that the region's nodes dialled.",
          "gridPos": {"x": 6, "y": 25, "w": 6, "h": 8},
          "datasource": {"type": "prometheus", "uid": "${datasource}"},
          "fieldConfig": {"defaults": {"unit": "Bps"}, "overrides": []},
          "targets": [
            {
              "refId": "A",
              "expr": "sum by (region, site) (rate(pando_peer_sent_bytes_total{namespace=~\"$namespace\", region=~\"$region\"}[$__rate_interval]))",
              "legendFormat": "{{region}} to {{site}}"
            }
          ]
        },
        {
          "id": 18,
          "type": "timeseries",
          "title": "Received from each site",
          "description": "On the connections that the region's nodes dialled.",
          "gridPos": {"x": 12, "y": 25, "w": 6, "h": 8},
          "datasource": {"type": "prometheus", "uid": "${datasource}"},
          "fieldConfig": {"defaults": {"unit": "Bps"}, "overrides": []},
          "targets": [
            {
              "refId": "A",
              "expr": "sum by (region, site) (rate(pando_peer_received_bytes_total{namespace=~\"$namespace\", region=~\"$region\"}[$__rate_interval]))",
              "legendFormat": "{{region}} from {{site}}"
            }
          ]
        },
        {
          "id": 19,
          "type": "timeseries",
          "title": "Clock skew",
          "description": "The largest difference, either way, between a node's clock and the site's.",
          "gridPos": {"x": 18, "y": 25, "w": 6, "h": 8},
          "datasource": {"type": "prometheus", "uid": "${datasource}"},
          "fieldConfig": {"defaults": {"unit": "s"}, "overrides": []},
          "targets": [
            {
              "refId": "A",
              "expr": "max by (region, site) (abs(pando_peer_clock_skew_seconds{namespace=~\"$namespace\", region=~\"$region\"}))",
              "legendFormat": "{{region}} and {{site}}"
            }
          ]
        }
      ]
    }
  pando-slo.json: |
    {
      "uid": "pando-slo",
      "title": "Pando / SLOs",
      "tags": ["pando"],
      "schemaVersion": 39,
      "graphTooltip": 1,
      "refresh": "30s",
      "time": {"from": "now-6h", "to": "now"},
      "links": [{"type": "dashboards", "tags": ["pando"], "includeVars": true, "keepTime": true}],
      "templating": {
        "list": [
          {"name": "datasource", "type": "datasource", "query": "prometheus"},
          {
            "name": "namespace",
            "type": "query",
            "datasource": {"type": "prometheus", "uid": "${datasource}"},
            "query": "label_values(pando_plan_epoch, namespace)",
            "refresh": 2,
            "sort": 1,
            "multi": true,
            "includeAll": true,
            "allValue": ".*",
            "current": {"text": "All", "value": "$__all"}
          },
          {
            "name": "region",
            "type": "query",
            "datasource": {"type": "prometheus", "uid": "${datasource}"},
            "query": "label_values(pando_plan_epoch{namespace=~\"$namespace\"}, region)",
            "refresh": 2,
            "sort": 1,
            "multi": true,
            "includeAll": true,
            "allValue": ".*",
            "current": {"text": "All", "value": "$__all"}
          }
        ]
      },
      "panels": [
        {"id": 1, "type": "row", "title": "Are we within the SLO?", "gridPos": {"x": 0, "y": 0, "w": 24, "h": 1}},
        {
          "id": 2,
          "type": "stat",
          "title": "Commands within the SLO",
          "description": "Answered without failure within the deadline, over the dashboard's time range.",
          "gridPos": {"x": 0, "y": 1, "w": 8, "h": 5},
          "datasource": {"type": "prometheus", "uid": "${datasource}"},
          "fieldConfig": {
            "defaults": {
              "unit": "percentunit",
              "thresholds": {"mode": "absolute", "steps": [{"color": "text", "value": null}]}
            },
            "overrides": []
          },
          "targets": [
            {
              "refId": "A",
              "expr": "1 - sum by (region, class) (sum_over_time(region_class:pando_slo_bad_commands:rate5m{namespace=~\"$namespace\", region=~\"$region\"}[$__range])) / sum by (region, class) (sum_over_time(region_class:pando_slo_commands:rate5m{namespace=~\"$namespace\", region=~\"$region\"}[$__range]))",
              "legendFormat": "{{region}} {{class}}",
              "instant": true
            }
          ],
          "options": {"textMode": "value_and_name", "graphMode": "none"}
        },
        {
          "id": 3,
          "type": "stat",
          "title": "Burn rate, last hour",
          "description": "Above 1, more commands miss the SLO than it allows.",
          "gridPos": {"x": 8, "y": 1, "w": 8, "h": 5},
          "datasource": {"type": "prometheus", "uid": "${datasource}"},
          "fieldConfig": {
            "defaults": {
              "unit": "none",
              "thresholds": {
                "mode": "absolute",
                "steps": [
                  {"color": "green", "value": null},
                  {"color": "orange", "value": 1},
                  {"color": "red", "value": 14.4}
                ]
              }
            },
            "overrides": []
          },
          "targets": [
            {
              "refId": "A",
              "expr": "max by (region, class) (region_class:pando_slo_burn:ratio_rate1h{namespace=~\"$namespace\", region=~\"$region\"})",
              "legendFormat": "{{region}} {{class}}",
              "instant": true
            }
          ],
          "options": {"textMode": "value_and_name", "graphMode": "none"}
        },
        {
          "id": 4,
          "type": "stat",
          "title": "Spare sites",
          "description": "How many more sites can fail before writes from this region stop.",
          "gridPos": {"x": 16, "y": 1, "w": 8, "h": 5},
          "datasource": {"type": "prometheus", "uid": "${datasource}"},
          "fieldConfig": {
            "defaults": {
              "unit": "none",
              "thresholds": {
                "mode": "absolute",
                "steps": [
                  {"color": "red", "value": null},
                  {"color": "orange", "value": 0},
                  {"color": "green", "value": 1}
                ]
              }
            },
            "overrides": []
          },
          "targets": [
            {
              "refId": "A",
              "expr": "min by (region) (pando_spare_sites{namespace=~\"$namespace\", region=~\"$region\"})",
              "legendFormat": "{{region}}",
              "instant": true
            }
          ],
          "options": {"textMode": "value_and_name", "graphMode": "none"}
        },
        {"id": 5, "type": "row", "title": "Latency", "gridPos": {"x": 0, "y": 6, "w": 24, "h": 1}},
        {
          "id": 6,
          "type": "timeseries",
          "title": "Read latency",
          "description": "A median near the prediction is the network's doing; a tail far above it is not.",
          "gridPos": {"x": 0, "y": 7, "w": 12, "h": 8},
          "datasource": {"type": "prometheus", "uid": "${datasource}"},
          "fieldConfig": {"defaults": {"unit": "s"}, "overrides": []},
          "targets": [
            {
              "refId": "A",
              "expr": "histogram_quantile(0.5, sum by (region, le) (rate(pando_command_duration_seconds_bucket{namespace=~\"$namespace\", region=~\"$region\", class=\"read\"}[$__rate_interval])))",
              "legendFormat": "{{region}} p50"
            },
            {
              "refId": "B",
              "expr": "histogram_quantile(0.99, sum by (region, le) (rate(pando_command_duration_seconds_bucket{namespace=~\"$namespace\", region=~\"$region\", class=\"read\"}[$__rate_interval])))",
              "legendFormat": "{{region}} p99"
            },
            {
              "refId": "C",
              "expr": "max by (region) (pando_predicted_latency_seconds{namespace=~\"$namespace\", region=~\"$region\", class=\"read\"})",
              "legendFormat": "{{region}} predicted"
            },
            {
              "refId": "D",
              "expr": "min by (region) (pando_slo_deadline_seconds{namespace=~\"$namespace\", region=~\"$region\", class=\"read\"})",
              "legendFormat": "{{region}} SLO"
            }
          ]
        },
        {
          "id": 7,
          "type": "timeseries",
          "title": "Write latency",
          "description": "A median near the prediction is the network's doing; a tail far above it is not.",
          "gridPos": {"x": 12, "y": 7, "w": 12, "h": 8},
          "datasource": {"type": "prometheus", "uid": "${datasource}"},
          "fieldConfig": {"defaults": {"unit": "s"}, "overrides": []},
          "targets": [
            {
              "refId": "A",
              "expr": "histogram_quantile(0.5, sum by (region, le) (rate(pando_command_duration_seconds_bucket{namespace=~\"$namespace\", region=~\"$region\", class=\"write\"}[$__rate_interval])))",
              "legendFormat": "{{region}} p50"
            },
            {
              "refId": "B",
              "expr": "histogram_quantile(0.99, sum by (region, le) (rate(pando_command_duration_seconds_bucket{namespace=~\"$namespace\", region=~\"$region\", class=\"write\"}[$__rate_interval])))",
              "legendFormat": "{{region}} p99"
            },
            {
              "refId": "C",
              "expr": "max by (region) (pando_predicted_latency_seconds{namespace=~\"$namespace\", region=~\"$region\", class=\"write\"})",
              "legendFormat": "{{region}} predicted"
            },
            {
              "refId": "D",
              "expr": "min by (region) (pando_slo_deadline_seconds{namespace=~\"$namespace\", region=~\"$region\", class=\"write\"})",
              "legendFormat": "{{region}} SLO"
            }
          ]
        },
        {"id": 8, "type": "row", "title": "Traffic", "gridPos": {"x": 0, "y": 15, "w": 24, "h": 1}},
        {
          "id": 9,
          "type": "timeseries",
          "title": "Burn rate",
          "description": "Over five minutes and six hours.",
          "gridPos": {"x": 0, "y": 16, "w": 6, "h": 8},
          "datasource": {"type": "prometheus", "uid": "${datasource}"},
          "fieldConfig": {"defaults": {"unit": "none"}, "overrides": []},
          "targets": [
            {
              "refId": "A",
              "expr": "max by (region, class) (region_class:pando_slo_burn:ratio_rate5m{namespace=~\"$namespace\", region=~\"$region\"})",
              "legendFormat": "{{region}} {{class}} 5m"
            },
            {
              "refId": "B",
              "expr": "max by (region, class) (region_class:pando_slo_burn:ratio_rate6h{namespace=~\"$namespace\", region=~\"$region\"})",
              "legendFormat": "{{region}} {{class}} 6h"
            }
          ]
        },
        {
          "id": 10,
          "type": "timeseries",
          "title": "Commands",
          "description": "Those that count towards the SLO.",
          "gridPos": {"x": 6, "y": 16, "w": 6, "h": 8},
          "datasource": {"type": "prometheus", "uid": "${datasource}"},
          "fieldConfig": {"defaults": {"unit": "ops"}, "overrides": []},
          "targets": [
            {
              "refId": "A",
              "expr": "sum by (region, class) (rate(pando_slo_commands_total{namespace=~\"$namespace\", region=~\"$region\"}[$__rate_interval]))",
              "legendFormat": "{{region}} {{class}}"
            }
          ]
        },
        {
          "id": 11,
          "type": "timeseries",
          "title": "Failures",
          "description": "tryagain was not applied; unknown may have been.",
          "gridPos": {"x": 12, "y": 16, "w": 6, "h": 8},
          "datasource": {"type": "prometheus", "uid": "${datasource}"},
          "fieldConfig": {"defaults": {"unit": "ops"}, "overrides": []},
          "targets": [
            {
              "refId": "A",
              "expr": "sum by (region, error) (rate(pando_command_failures_total{namespace=~\"$namespace\", region=~\"$region\"}[$__rate_interval]))",
              "legendFormat": "{{region}} {{error}}"
            }
          ]
        },
        {
          "id": 12,
          "type": "timeseries",
          "title": "Clients",
          "description": "Open Redis connections.",
          "gridPos": {"x": 18, "y": 16, "w": 6, "h": 8},
          "datasource": {"type": "prometheus", "uid": "${datasource}"},
          "fieldConfig": {"defaults": {"unit": "none"}, "overrides": []},
          "targets": [
            {
              "refId": "A",
              "expr": "sum by (region) (pando_clients{namespace=~\"$namespace\", region=~\"$region\"})",
              "legendFormat": "{{region}}"
            }
          ]
        },
        {"id": 13, "type": "row", "title": "If not, why?", "gridPos": {"x": 0, "y": 24, "w": 24, "h": 1}},
        {
          "id": 14,
          "type": "timeseries",
          "title": "Paths of reads",
          "description": "All but fast_read take more than one round trip to the nearest sites.",
          "gridPos": {"x": 0, "y": 25, "w": 6, "h": 8},
          "datasource": {"type": "prometheus", "uid": "${datasource}"},
          "fieldConfig": {"defaults": {"unit": "ops"}, "overrides": []},
          "targets": [
            {
              "refId": "A",
              "expr": "sum by (region, event) (rate(pando_protocol_events_total{namespace=~\"$namespace\", region=~\"$region\", event=~\"fast_read|wide_read|read_through_write\"}[$__rate_interval]))",
              "legendFormat": "{{region}} {{event}}"
            }
          ]
        },
        {
          "id": 15,
          "type": "timeseries",
          "title": "Paths of writes",
          "description": "All but fast_write add round trips. Conflicts mean that writers race for a key.",
          "gridPos": {"x": 6, "y": 25, "w": 6, "h": 8},
          "datasource": {"type": "prometheus", "uid": "${datasource}"},
          "fieldConfig": {"defaults": {"unit": "ops"}, "overrides": []},
          "targets": [
            {
              "refId": "A",
              "expr": "sum by (region, event) (rate(pando_protocol_events_total{namespace=~\"$namespace\", region=~\"$region\", event=~\"fast_write|conflict|phase1b|write_back|delegate_fallback\"}[$__rate_interval]))",
              "legendFormat": "{{region}} {{event}}"
            }
          ]
        },
        {
          "id": 16,
          "type": "timeseries",
          "title": "Round trip to each site",
          "description": "The slowest that a node of the region measures.",
          "gridPos": {"x": 12, "y": 25, "w": 6, "h": 8},
          "datasource": {"type": "prometheus", "uid": "${datasource}"},
          "fieldConfig": {"defaults": {"unit": "s"}, "overrides": []},
          "targets": [
            {
              "refId": "A",
              "expr": "max by (region, site) (pando_peer_round_trip_seconds{namespace=~\"$namespace\", region=~\"$region\"})",
              "legendFormat": "{{region}} to {{site}}"
            }
          ]
        },
        {
          "id": 17,
          "type": "timeseries",
          "title": "Sync time, p99",
          "description": "Every write waits for a quorum of disks, so this shows all regions.",
          "gridPos": {"x": 18, "y": 25, "w": 6, "h": 8},
          "datasource": {"type": "prometheus", "uid": "${datasource}"},
          "fieldConfig": {"defaults": {"unit": "s"}, "overrides": []},
          "targets": [
            {
              "refId": "A",
              "expr": "histogram_quantile(0.99, sum by (region, le) (rate(pando_site_sync_duration_seconds_bucket{namespace=~\"$namespace\"}[$__rate_interval])))",
              "legendFormat": "{{region}}"
            }
          ]
        }
      ]
    }
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  labels:
    app.kubernetes.io/component: monitoring
    app.kubernetes.io/instance: pando
    app.kubernetes.io/name: pando
    app.kubernetes.io/version: 0.1.0
  name: pando
spec:
  # The port's name picks the pods, so an app's needs no label.
  selector: {}
  podMetricsEndpoints:
    - port: pando-metrics
      interval: 15s
      # Keeps Pando's `region` where the cluster gives targets one of its own.
      honorLabels: true
      relabelings:
        - {action: replace, targetLabel: job, replacement: pando}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  labels:
    app.kubernetes.io/component: monitoring
    app.kubernetes.io/instance: pando
    app.kubernetes.io/name: pando
    app.kubernetes.io/version: 0.1.0
  name: pando
spec:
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
