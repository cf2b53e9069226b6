# For `promtool test rules`: a healthy sidecar raises no alert, and a sick one raises each.
rule_files: [../../deploy/monitoring/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'capgate_ready{instance="well"}', values: 1+0x30}
      - {series: 'capgate_ready{instance="sick"}', values: 0+0x30}
      - {series: 'capgate_feed_age_seconds{instance="well"}', values: 1+0x30}
      - {series: 'capgate_feed_age_seconds{instance="sick"}', values: 0+60x30}
      - {series: 'capgate_gossip_age_seconds{instance="well"}', values: 5+0x30}
      - {series: 'capgate_gossip_age_seconds{instance="sick"}', values: 0+60x30}
      - {series: 'capgate_revocations_unsaved{instance="well"}', values: 0+0x30}
      - {series: 'capgate_revocations_unsaved{instance="sick"}', values: 1+0x30}
      - {series: 'capgate_budget_store_up{instance="well"}', values: 1+0x30}
      - {series: 'capgate_budget_store_up{instance="sick"}', values: 0+0x30}
      - {series: 'capgate_budget_local_fallbacks_total{instance="well"}', values: 3+0x30}
      - {series: 'capgate_budget_local_fallbacks_total{instance="sick"}', values: 0+1x30}
      - {series: 'capgate_key_source_up{instance="well"}', values: 1+0x30}
      - {series: 'capgate_key_source_up{instance="sick"}', values: 0+0x30}
      - {series: 'capgate_config_current{instance="well"}', values: 1+0x30}
      - {series: 'capgate_config_current{instance="sick"}', values: 0+0x30}
      - {series: 'capgate_audit_lost_total{instance="well"}', values: 7+0x30}
      - {series: 'capgate_audit_lost_total{instance="sick"}', values: 0+1x30}
      - {series: 'capgate_tracked_budgets{instance="well"}', values: 10+0x30}
      - {series: 'capgate_tracked_budgets{instance="sick"}', values: 90+0x30}
      - {series: 'capgate_tracked_budgets_limit{instance="well"}', values: 100+0x30}
      - {series: 'capgate_tracked_budgets_limit{instance="sick"}', values: 100+0x30}
      - {series: 'capgate_requests_total{instance="well",reason="allowed"}', values: 0+600x30}
      - {series: 'capgate_requests_total{instance="sick",reason="allowed"}', values: 0+600x30}
      - {series: 'capgate_requests_total{instance="well",reason="upstream_timeout"}', values: 0+1x30}
      - {series: 'capgate_requests_total{instance="sick",reason="upstream_timeout"}', values: 0+600x30}
      - {series: 'capgate_requests_total{instance="well",reason="token_signature_bad"}', values: 0+1x30}
      - {series: 'capgate_requests_total{instance="sick",reason="token_signature_bad"}', values: 0+600x30}
      - {series: 'capgate_requests_total{instance="well",reason="token_revoked"}', values: 0+1x30}
      - {series: 'capgate_requests_total{instance="sick",reason="token_revoked"}', values: 0+600x30}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertstate="firing"})
        eval_time: 25m
        exp_samples: [{labels: '{instance="sick"}', value: 13}]
