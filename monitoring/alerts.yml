# Prometheus alert rules for coalesced. CoalescedDown expects the scrape job to
# be named "coalesced".
groups:
  - name: coalesced
    rules:
      - alert: CoalescedDown
        expr: up{job="coalesced"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          description: Its disk is probably gone from its clients. Read the daemon's log.

      - alert: CoalescedStorageFailing
        expr: coalesced_failing == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The backing store, cache or journal of {{ $labels.instance }} is failing"
          description: The daemon may hold the only copy of some data. Do not stop it before you have read `coalesced status`.

      - alert: CoalescedStorageStalled
        expr: >-
          min_over_time(coalesced_not_durable_bytes[10m]) > 0
          and increase(coalesced_backing_written_bytes_total[10m]) == 0
          and increase(coalesced_journal_written_bytes_total[10m]) == 0
          unless increase(coalesced_cache_written_bytes_total[10m]) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} holds unsaved data and writes nothing"
          description: The backing store, the cache or the journal hangs, unless max_age is longer than ten minutes.

      - alert: CoalescedStorageErrors
        expr: >-
          increase(coalesced_backing_errors_total[15m]) + increase(coalesced_journal_errors_total[15m]) > 0
          or increase(coalesced_cache_errors_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The storage of {{ $labels.instance }} returned errors"
          description: The log names the offsets. Check the device's health.

      - alert: CoalescedRequestErrors
        expr: sum without (command) (increase(coalesced_request_errors_total{command=~"read|write|flush"}[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Clients of {{ $labels.instance }} got errors"
          description: A mounted file system may have turned read-only.

      - alert: CoalescedNeedsAttention
        expr: coalesced_warnings > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has a warning"
          description: Run `coalesced status`, which names the cause and the way out.

      - alert: CoalescedConsistentStateOld
        expr: coalesced_consistent_lag_seconds > 2 * (coalesced_consistent_max_lag_seconds > 0)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "If {{ $labels.instance }} lost its machine, it would lose {{ $value | humanizeDuration }} of writes"
          description: The backing store fails, or is too slow for max_lag. Run `coalesced status`.

      - alert: CoalescedWritersWaiting
        expr: >-
          rate(coalesced_writer_stalls_total[10m])
          / ignoring (command) rate(coalesced_requests_total{command="write"}[10m]) > 0.5
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Most writes to {{ $labels.instance }} wait for the backing store"
          description: The load is more than the device takes. Try other sizes with `coalesced simulate`.

      - alert: CoalescedCostsMoreThanNoDaemon
        expr: (rate(coalesced_backing_cost_total[1h]) > 1) / rate(coalesced_unbuffered_cost_total[1h]) > 1.1
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.instance }} gives its backing store more work than no daemon would"
          description: Set write_mode to auto, unless the store needs whole blocks. A cache or a journal helps in either mode.

      - alert: CoalescedJournalWouldHelp
        expr: >-
          sum without (reason) (rate(coalesced_block_ops_total{reason="flush"}[1h]))
          / (sum without (reason) (rate(coalesced_block_ops_total[1h])) > 1) > 0.5
          and coalesced_journal_size_bytes == 0
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "Flushes force most of the writes to the backing store of {{ $labels.instance }}"
          description: With a cache or a journal, flushed data could stay buffered.
