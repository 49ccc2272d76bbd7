# @package _global_
# A search for the learning rate, weight decay and batch size of any network.
defaults: [_search, _self_]

sweep:
  name: optimisation
hydra:
  sweeper:
    n_trials: 40
    params:
      optimizer.lr: tag(log, interval(1e-4, 1e-2))
      optimizer.weight_decay: tag(log, interval(1e-6, 1e-1))
      dataset.batch_size: choice(4, 8, 16)
