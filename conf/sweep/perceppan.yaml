# PercepPan's three forms, each through both of its stages.
name: perceppan
jobs:
  - model=perceppan,perceppan_mod1,perceppan_mod2
