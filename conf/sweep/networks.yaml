# Every network but vdsen2, which needs a GPU.
name: networks
jobs:
  - model=bdpn
  - model=drpnn
  - model=dsen2
  - model=fuse
  - model=fuse_3_layers
  - model=fuse_no_high_pass
  - model=fusionnet
  - model=idm_dae
  - model=pannet
  - model=perceppan
  - model=perceppan_mod1
  - model=perceppan_mod2
  - model=pnn
  - model=pnn_plus
  - model=pyramid_fusenet
