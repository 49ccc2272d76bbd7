# A search that W&B steers, from the root of the checkout:
#   wandb sweep --project pansharp sweeps/wandb.yaml
#   wandb agent ENTITY/pansharp/SWEEP_ID        # on each machine
program: train.py
method: bayes
run_cap: 30
metric:
  name: best/ergas  # the validation ERGAS of best.ckpt. Never optimise a test/ score
  goal: minimize
parameters:  # each name is an override of train.py
  model:
    values: [dsen2, pannet, fusionnet]
  loss:
    values: [l1, l2, charbonnier]
  optimizer.lr:
    distribution: log_uniform_values
    min: 1.0e-4
    max: 3.0e-3
command:
  - ${env}
  - ${interpreter}
  - ${program}
  - logger=wandb
  - sensor=wv3  # add your data here: dataset=folder and dataset.root=FOLDER, a line each
  - ${args_no_hyphens}  # model=pannet, as Hydra reads it, and not --model=pannet
