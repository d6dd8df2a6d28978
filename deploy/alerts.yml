# Prometheus alert rules. They expect the nodes to be scraped by a job named tenantry.
# Every admin node reports the installation's figures alike, so `max` makes one alert of them.
groups:
  - name: tenantry
    rules:
      - alert: TenantryNodeDown
        expr: up{job="tenantry"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The node {{ $labels.instance }} does not answer."
      - alert: TenantryCatalogDown
        expr: count(up{job="tenantry"} == 1) unless count(tenantry_jobs)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "No node can read the catalog, or no admin node runs. Jobs and the API have stopped."
      - alert: TenantryServerUnreachable
        expr: max by (kind) (tenantry_servers_unreachable) > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "A {{ $labels.kind }} server cannot be reached. See `tenantry servers list`."
      - alert: TenantryDiskLow
        expr: tenantry_disk_free_bytes / tenantry_disk_size_bytes < 0.1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "The data directory of {{ $labels.instance }} has under a tenth of its disk left."
      - alert: TenantryBackupOld
        expr: max by (kind) (tenantry_backup_age_seconds{kind!="catalog"}) > 26 * 3600
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "A {{ $labels.kind }} has had no backup for over a day."
      - alert: TenantryCatalogBackupOld
        expr: max(tenantry_backup_age_seconds{kind="catalog"}) > 2 * 3600
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The catalog has had no backup for two hours."
      - alert: TenantryBackupFailed
        expr: max by (kind) (tenantry_backup_failures) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "A {{ $labels.kind }} backup failed. GET /backups?status=failed says why."
      - alert: TenantryBackupDoesNotRestore
        expr: max by (kind) (tenantry_backup_verify_failures) > 0
        labels: { severity: critical }
        annotations:
          summary: "A {{ $labels.kind }} backup could not be restored on trial."
      - alert: TenantryDeploymentFailed
        expr: max(tenantry_deployments_failed) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The last deployment of a blueprint failed. See `tenantry deployments list`."
      - alert: TenantryMoveFailed
        expr: max(tenantry_moves_failed) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "A move failed, and the database is where it was."
      - alert: TenantryOverQuota
        expr: max(tenantry_databases_over_quota{kind!="branch"}) > 0
        for: 15m
        labels: { severity: info }
        annotations:
          summary: "A database is over max_storage_mb, and takes no new data."
      - alert: TenantryWebhooksOverdue
        expr: max(tenantry_webhooks_overdue) > 0
        for: 15m
        labels: { severity: info }
        annotations:
          summary: "A webhook has refused events for an hour. See `tenantry webhooks deliveries`."
      - alert: TenantryClientsWaiting
        expr: sum by (instance) (tenantry_pool_waiting_clients) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Clients of {{ $labels.instance }} keep waiting for backends."
      - alert: TenantryJobsWaiting
        expr: sum(max by (name) (tenantry_jobs{state="waiting"})) > 100
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Over 100 jobs wait for a node."
      - alert: TenantryApiErrors
        expr: sum(rate(tenantry_http_requests_total{status=~"5.."}[5m])) > 0.05 * sum(rate(tenantry_http_requests_total[5m]))
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Over 5% of API requests fail."
