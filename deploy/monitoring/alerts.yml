groups:
  - name: fdrstream
    rules:
      - alert: FdrstreamLag
        expr: sum by (job) (fdrstream_lag) > 1000
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Input has been waiting for five minutes. Add workers, or look for a partition that is paused.
      - alert: FdrstreamStalled
        expr: fdrstream_stalled == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: A worker has work and makes no progress. Its /healthz and its log give the cause.
      - alert: FdrstreamNoWorker
        expr: absent(fdrstream_ready == 1)
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: No worker is ready, so no experiment gets a level. A worker that stopped says why in its last line.
      - alert: FdrstreamRefusedInput
        expr: sum by (job, code) (increase(fdrstream_notices_total{code=~"malformed|invalid|conflict|too-large|exhausted"}[15m])) > 0
        labels: { severity: warning }
        annotations:
          summary: Input was refused. `fdrstream tail notices` says which and why.
      - alert: FdrstreamStarvedBudget
        expr: max by (job, stream) (fdrstream_stream_level) < 1e-6
        for: 1h
        labels: { severity: info }
        annotations:
          summary: A stream's levels are too small for most real effects to reach. See docs/guarantees.md.
