# Set these for your cluster, and create the secret that the servers mount:
#   kubectl create secret generic fdrstream --from-file=ca.pem --from-file=sasl-password --from-file=dashboard-token \
#     --from-file=gateway-tokens
apiVersion: v1
kind: ConfigMap
metadata:
  name: fdrstream
data:
  FDRSTREAM_BROKERS: kafka:9093
  FDRSTREAM_SECURITY_PROTOCOL: SASL_SSL
  FDRSTREAM_SASL_MECHANISM: SCRAM-SHA-512
  FDRSTREAM_SASL_USERNAME: fdrstream
  FDRSTREAM_SASL_PASSWORD_FILE: /secrets/sasl-password
  FDRSTREAM_SSL_CA: /secrets/ca.pem
  FDRSTREAM_DASHBOARD_TOKEN_FILE: /secrets/dashboard-token
  FDRSTREAM_TOKENS_FILE: /secrets/gateway-tokens
