# LAGConv: five residual blocks of convolutions that adapt to each pixel (Jin et al., 2022).
name: lagconv
_target_: pansharp_lightning.networks.LAGConv
width: 32
blocks: 5
recipe: {steps: 800}
