# For `promtool test rules`: each alert fires on the disk that has its fault, and
# none on the healthy one.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="coalesced",instance="healthy"}', values: 1+0x90}
      - {series: 'coalesced_failing{instance="healthy"}', values: 0+0x90}
      - {series: 'coalesced_warnings{instance="healthy"}', values: 0+0x90}
      - {series: 'coalesced_not_durable_bytes{instance="healthy"}', values: 4096+0x90}
      - {series: 'coalesced_backing_written_bytes_total{instance="healthy"}', values: 0+0x90}
      - {series: 'coalesced_journal_written_bytes_total{instance="healthy"}', values: 0+4096x90}
      - {series: 'coalesced_backing_errors_total{instance="healthy"}', values: 3+0x90}
      - {series: 'coalesced_journal_errors_total{instance="healthy"}', values: 0+0x90}
      - {series: 'coalesced_request_errors_total{instance="healthy",command="zero"}', values: 0+1x90}
      - {series: 'coalesced_writer_stalls_total{instance="healthy"}', values: 0+1x90}
      - {series: 'coalesced_requests_total{instance="healthy",command="write"}', values: 0+100x90}
      - {series: 'coalesced_block_ops_total{instance="healthy",reason="flush"}', values: 0+100x90}
      - {series: 'coalesced_block_ops_total{instance="healthy",reason="scheduler"}', values: 0+900x90}
      - {series: 'coalesced_journal_size_bytes{instance="healthy"}', values: 0+0x90}
      - {series: 'coalesced_backing_cost_total{instance="healthy"}', values: 0+1010x90}
      - {series: 'coalesced_unbuffered_cost_total{instance="healthy"}', values: 0+1000x90}

      - {series: 'coalesced_not_durable_bytes{instance="cached"}', values: 4096+0x90}
      - {series: 'coalesced_backing_written_bytes_total{instance="cached"}', values: 0+0x90}
      - {series: 'coalesced_journal_written_bytes_total{instance="cached"}', values: 0+0x90}
      - {series: 'coalesced_cache_written_bytes_total{instance="cached"}', values: 0+4096x90}

      - {series: 'coalesced_cache_errors_total{instance="worn"}', values: 0+1x90}
      - {series: 'coalesced_backing_cost_total{instance="costly"}', values: 0+5000x90}
      - {series: 'coalesced_unbuffered_cost_total{instance="costly"}', values: 0+1000x90}
      - {series: 'up{job="coalesced",instance="down"}', values: 0+0x90}
      - {series: 'coalesced_failing{instance="failing"}', values: 1+0x90}
      - {series: 'coalesced_consistent_lag_seconds{instance="lagging"}', values: 0+60x90}
      - {series: 'coalesced_consistent_max_lag_seconds{instance="lagging"}', values: 600+0x90}
      - {series: 'coalesced_consistent_lag_seconds{instance="keeping up"}', values: 700+0x90}
      - {series: 'coalesced_consistent_max_lag_seconds{instance="keeping up"}', values: 600+0x90}
      - {series: 'coalesced_consistent_lag_seconds{instance="unlimited"}', values: 0+60x90}
      - {series: 'coalesced_consistent_max_lag_seconds{instance="unlimited"}', values: 0+0x90}
      - {series: 'coalesced_warnings{instance="neglected"}', values: 1+0x90}
      - {series: 'coalesced_not_durable_bytes{instance="stalled"}', values: 4096+0x90}
      - {series: 'coalesced_backing_written_bytes_total{instance="stalled"}', values: 8192+0x90}
      - {series: 'coalesced_journal_written_bytes_total{instance="stalled"}', values: 0+0x90}
      - {series: 'coalesced_backing_errors_total{instance="flaky"}', values: 0+1x90}
      - {series: 'coalesced_journal_errors_total{instance="flaky"}', values: 0+0x90}
      - {series: 'coalesced_request_errors_total{instance="refusing",command="flush"}', values: 0+1x90}
      - {series: 'coalesced_writer_stalls_total{instance="overloaded"}', values: 0+90x90}
      - {series: 'coalesced_requests_total{instance="overloaded",command="write"}', values: 0+100x90}
      - {series: 'coalesced_block_ops_total{instance="flushing",reason="flush"}', values: 0+900x90}
      - {series: 'coalesced_block_ops_total{instance="flushing",reason="scheduler"}', values: 0+100x90}
      - {series: 'coalesced_journal_size_bytes{instance="flushing"}', values: 0+0x90}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 85m
        exp_samples:
          - {labels: '{alertname="CoalescedDown",instance="down"}', value: 1}
          - {labels: '{alertname="CoalescedStorageFailing",instance="failing"}', value: 1}
          - {labels: '{alertname="CoalescedStorageStalled",instance="stalled"}', value: 1}
          - {labels: '{alertname="CoalescedStorageErrors",instance="flaky"}', value: 1}
          - {labels: '{alertname="CoalescedStorageErrors",instance="worn"}', value: 1}
          - {labels: '{alertname="CoalescedRequestErrors",instance="refusing"}', value: 1}
          - {labels: '{alertname="CoalescedNeedsAttention",instance="neglected"}', value: 1}
          - {labels: '{alertname="CoalescedConsistentStateOld",instance="lagging"}', value: 1}
          - {labels: '{alertname="CoalescedWritersWaiting",instance="overloaded"}', value: 1}
          - {labels: '{alertname="CoalescedCostsMoreThanNoDaemon",instance="costly"}', value: 1}
          - {labels: '{alertname="CoalescedJournalWouldHelp",instance="flushing"}', value: 1}
