# Every classical method.
name: classical
jobs:
  - model=${shipped_models:classical}
