# FUSE's ablation with one layer less.
defaults: [fuse, _self_]
name: fuse_3_layers
widths: [48, 32]
