# Prometheus alert rules. docs/runbook.md says what to do.
groups:
  - name: capgate
    rules:
      - alert: CapgateNotReady
        expr: capgate_ready == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The sidecar takes no traffic: it is catching up, or its revocations are stale."
      - alert: CapgateFeedStale
        expr: capgate_feed_age_seconds > 60
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The revocation feed {{ $labels.feed }} has not answered for over a minute."
      - alert: CapgateGossipStale
        expr: capgate_gossip_age_seconds > 60
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No peer has confirmed the revocations for over a minute."
      - alert: CapgateRevocationsLost
        expr: capgate_gossip_lost_peers > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "A peer went away with revocations that this sidecar had not fetched."
      - alert: CapgateOlderPeers
        expr: capgate_gossip_older_peers > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Some peers run an older release, and cannot take all of the revocations and restores."
      - alert: CapgateRevocationsUnsaved
        expr: capgate_revocations_unsaved > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Revocations are in force but not on disk, and a restart would lose them."
      - alert: CapgateBudgetStoreDown
        expr: capgate_budget_store_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Budgets cannot be charged in Redis. `capgate status` gives the cause."
      - alert: CapgateBudgetsCountedLocally
        expr: increase(capgate_budget_local_fallbacks_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Calls were counted by one sidecar alone, so tokens could exceed their budgets."
      - alert: CapgateKeySourceDown
        expr: capgate_key_source_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Keys cannot be fetched from {{ $labels.feed }}, and will lapse."
      - alert: CapgateReloadFailed
        expr: capgate_config_current == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The configuration on disk is broken, and a restart would fail."
      - alert: CapgateNeedsRestart
        expr: capgate_config_needs_restart > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A changed setting is not in force until the next restart."
      - alert: CapgateAuditFailing
        expr: capgate_audit_up == 0 or increase(capgate_audit_lost_total[5m]) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The audit log cannot be written, or has lost events."
      - alert: CapgateBudgetsNearlyFull
        expr: capgate_tracked_budgets / capgate_tracked_budgets_limit > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "At limits.tracked_budgets, new tokens with a budget get 503."
      - alert: CapgateMemoryNearlyFull
        expr: capgate_memory_bytes / capgate_memory_limit_bytes > 0.65
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "From three quarters of limits.memory, most requests get 503."
      - alert: CapgateRequestsFailing
        expr: |
          sum by (job, instance) (rate(capgate_requests_total{reason=~"unavailable|upstream_.*"}[5m]))
            / sum by (job, instance) (rate(capgate_requests_total[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Over 5% of requests fail for want of the upstream or of a store."
      - alert: CapgateForgedTokens
        expr: sum by (job, instance) (rate(capgate_requests_total{reason="token_signature_bad"}[5m])) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Tokens with wrong signatures keep arriving."
      - alert: CapgateRevokedTokenInUse
        expr: sum by (job, instance) (rate(capgate_requests_total{reason=~"token_(issuer_)?revoked"}[5m])) > 0.1
        for: 15m
        labels: {severity: info}
        annotations:
          summary: "Someone keeps presenting a revoked token."
