# DiCNN1: three layers that predict the detail (He et al., 2019).
name: dicnn
_target_: pansharp_lightning.networks.DiCNN
width: 64
recipe: {steps: 1500}
