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
          summary: A worker has work and makes no progress. Its /readyz and its log give the cause.
      - alert: FdrstreamPaused
        expr: fdrstream_paused == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: A partition waits at an input that the worker cannot answer. See "A paused partition" in docs/reliability.md.
      - alert: FdrstreamRestarts
        expr: increase(fdrstream_restarts_total[15m]) >= 3
        labels: { severity: critical }
        annotations:
          summary: A worker process keeps ending. If /healthz fails the fault is its own, and otherwise /readyz names the outage.
      - alert: FdrstreamNotReady
        expr: fdrstream_ready == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A worker process has not been ready for five minutes. Its /readyz gives the cause.
      - alert: FdrstreamNoWorker
        expr: absent(fdrstream_ready == 1)
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: No worker is ready, so no experiment gets a level. A worker that stopped says why in its last line.
      - alert: FdrstreamRefusedInput
        expr: sum by (job, code) (increase(fdrstream_notices_total{code=~"malformed|invalid|conflict|too-large|exhausted|set-aside"}[15m])) > 0
        labels: { severity: warning }
        annotations:
          summary: Input was refused. `fdrstream tail notices` says which and why.
      - alert: FdrstreamStarvedBudget
        expr: max by (job, stream) (fdrstream_stream_level) < 1e-6
        for: 1h
        labels: { severity: info }
        annotations:
          summary: A stream's levels are too small for most real effects to reach. See docs/guarantees.md.
      - alert: FdrstreamGatewayNotReady
        expr: fdrstream_gateway_ready == 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: A gateway's answers may be out of date. Its /readyz gives the cause.
      - alert: FdrstreamGatewayFails
        expr: sum by (job) (rate(fdrstream_gateway_requests_total{status=~"5..", route!~"readyz.*"}[5m])) > 0
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: A gateway keeps answering 5xx. With 504, look at the workers and Kafka. With 503, add gateways.
