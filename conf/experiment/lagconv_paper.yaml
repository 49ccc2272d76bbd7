# @package _global_
# LAGConv as its authors' code trains it.
defaults:
  - _published
  - override /model: lagconv
  - override /loss: l2
  - override /optimizer: adamw
  - override /schedule: none
  - _self_

dataset: {patch_size: 64, batch_size: 32}
optimizer:
  lr: 3.0e-4
trainer:
  max_steps: 152000  # 500 epochs of PanCollection's 9,714 WorldView-3 patches
