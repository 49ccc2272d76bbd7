# @package _global_
# A search for the S3 loss's weight, power and window.
defaults: [_search, _self_]

sweep:
  name: s3_loss
hydra:
  sweeper:
    n_trials: 30
    params:
      loss: s3
      loss.weight: tag(log, interval(0.1, 10.0))
      loss.gamma: interval(1.0, 8.0)
      loss.window: choice(7, 15, 31)
