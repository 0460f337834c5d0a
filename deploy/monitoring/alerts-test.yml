rule_files: [alerts.yml]
tests:
  - name: Every alert fires on trouble
    interval: 1m
    input_series:
      - { series: 'fdrstream_lag{job="w", partition="0"}', values: 5000x70 }
      - { series: 'fdrstream_stalled{job="w"}', values: 1x70 }
      - { series: 'fdrstream_ready{job="w"}', values: 0x70 }
      - { series: 'fdrstream_paused{job="w", partition="0", stream="s", offset="4"}', values: 1x70 }
      - { series: 'fdrstream_restarts_total{job="w"}', values: 0+1x70 }
      - { series: 'fdrstream_notices_total{job="w", code="invalid"}', values: 0+1x70 }
      - { series: 'fdrstream_stream_level{job="w", stream="s"}', values: 0.0000001x70 }
      - { series: 'fdrstream_gateway_ready{job="g"}', values: 0x70 }
      - { series: 'fdrstream_gateway_requests_total{job="g", route="start", status="504"}', values: 0+1x70 }
    promql_expr_test:
      - expr: count(ALERTS{alertstate="firing"})
        eval_time: 65m
        exp_samples: [{ labels: "{}", value: 10 }]
  - name: None fires on a healthy worker that sees retries, and has restarted once
    interval: 1m
    input_series:
      - { series: 'fdrstream_lag{job="w", partition="0"}', values: 20x70 }
      - { series: 'fdrstream_stalled{job="w"}', values: 0x70 }
      - { series: 'fdrstream_ready{job="w"}', values: 1x70 }
      - { series: 'fdrstream_restarts_total{job="w"}', values: 0x59 1x10 }
      - { series: 'fdrstream_notices_total{job="w", code="duplicate"}', values: 0+1x70 }
      - { series: 'fdrstream_stream_level{job="w", stream="s"}', values: 0.001x70 }
      - { series: 'fdrstream_gateway_ready{job="g"}', values: 0x5 1x65 }
      - { series: 'fdrstream_gateway_requests_total{job="g", route="start", status="409"}', values: 0+1x70 }
      - { series: 'fdrstream_gateway_requests_total{job="g", route="start", status="504"}', values: 0x59 1x10 }
    promql_expr_test:
      - expr: ALERTS
        eval_time: 65m
        exp_samples: []
