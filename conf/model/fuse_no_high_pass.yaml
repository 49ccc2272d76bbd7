# FUSE's ablation that sees the bands themselves, not their high-pass parts.
defaults: [fuse, _self_]
name: fuse_no_high_pass
high_pass: false
