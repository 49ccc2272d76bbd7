# MSDCNN: a shallow branch and a deep one with filters of three sizes (Yuan et al., 2018).
name: msdcnn
_target_: pansharp_lightning.networks.MSDCNN
width: 10
recipe: {steps: 1500}
