# Run folder format 1. The data is simulated.
seed: 1
convention: null
baselines: []
more_sensors: null
start_from: null
stages:
- supervised
training:
  normalisation: standardise
  init: default
  monitor: loss
gan:
  steps: null
  patch_size: null
  batch_size: 4
  generator_lr: 0.0001
  reconstructor_lr: 0.01
  discriminator_lr: 0.0001
  pixel: 1.0
  feature: 1.0
  adversarial: 0.01
  discriminator:
    width: 32
    halvings: 2
  monitor: hqnr
  alpha_steps: 10
  max_ergas_rise: 0.2
  max_val_images: 8
sensor:
  name: wv3
  ratio: 4
  max_value: 2047
  saturation: null
  guide:
    pan:
      range_nm:
      - 450
      - 800
      mtf: 0.14
  ms:
    coastal:
      range_nm:
      - 400
      - 450
      mtf: 0.325
    blue:
      range_nm:
      - 450
      - 510
      mtf: 0.355
    green:
      range_nm:
      - 510
      - 580
      mtf: 0.36
    yellow:
      range_nm:
      - 585
      - 625
      mtf: 0.35
    red:
      range_nm:
      - 630
      - 690
      mtf: 0.365
    red_edge:
      range_nm:
      - 705
      - 745
      mtf: 0.36
    nir1:
      range_nm:
      - 770
      - 895
      mtf: 0.335
    nir2:
      range_nm:
      - 860
      - 1040
      mtf: 0.315
  rgb:
  - red
  - green
  - blue
  bands: rgb
  ms_mtf: 0.3
  guide_mtf: 0.15
dataset:
  patch_size: 32
  batch_size: 2
  augment: auto
  num_workers: 0
  max_val_images: 32
  max_test_images: 48
  eval_size: 64
  cache_dir: data/cache
  name: simulated
  _target_: pansharp_lightning.data.simulated.SimulatedData
  scenes: 3
  scene_size: 32
  scene_seed: 0
  noise: 0.001
  misregistration: 0.0
  moving_cars: false
trainer:
  max_steps: 8
  accelerator: auto
  devices: 1
  num_nodes: 1
  strategy: auto
  precision: fp32
  compile: false
  gradient_clip_val: null
  val_check_interval: 2
  log_every_n_steps: 1
  enable_progress_bar: false
optimizer:
  _target_: pansharp_lightning.methods.optimisation.AdamW
  lr: 0.0015
  weight_decay: 0.0
  betas:
  - 0.9
  - 0.999
schedule:
  _target_: pansharp_lightning.methods.optimisation.Plateau
  patience: 2
  gamma: 0.5
logger:
  _target_: pansharp_lightning.experiment.loggers.Loggers
loss:
  name: l1
  _target_: pansharp_lightning.losses.L1
model:
  name: dsen2
  _target_: pansharp_lightning.networks.DSen2
  width: 2
  blocks: 1
