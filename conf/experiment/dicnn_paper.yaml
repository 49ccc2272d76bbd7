# @package _global_
# DiCNN1 as DLPan-Toolbox trains it.
defaults:
  - _published
  - override /model: dicnn
  - override /loss: l2
  - override /optimizer: adamw
  - override /schedule: multistep
  - _self_

dataset: {patch_size: 64, batch_size: 64}
optimizer:
  lr: 2.0e-4
schedule:  # halved every 1,500 epochs
  gamma: 0.5
  milestones: [0.3, 0.6, 0.9]
trainer:
  max_steps: 760000  # 5,000 epochs of PanCollection's 9,714 WorldView-3 patches
