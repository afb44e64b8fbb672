# The Dagster instance. `rollrate` gives each new home the same settings, in <home>/dagster/dagster.yaml.
telemetry:
  enabled: false
nux:
  enabled: false
concurrency:
  runs:
    max_concurrent_runs: 2
    # A book has one run at a time.
    tag_concurrency_limits:
      - key: dagster/partition
        value:
          applyLimitPerUniqueValue: true
        limit: 1
