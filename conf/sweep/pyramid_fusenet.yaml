# Pyramid FuseNet against PNN, DRPNN and PanNet, each with its paper's loss.
name: pyramid_fusenet
jobs:
  - model=pyramid_fusenet loss=multiscale
  - model=pnn,drpnn,pannet loss=l2
