# @package _global_
# A search for the learning rate of any network.
defaults: [_search, _self_]

sweep:
  name: lr
hydra:
  sweeper:
    params:
      optimizer.lr: tag(log, interval(1e-4, 1e-2))
