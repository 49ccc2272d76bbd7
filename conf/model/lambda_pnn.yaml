# λ-PNN: residual blocks with attention (Ciotola et al., 2023). Its paper trains it with loss=lambda_pnn.
name: lambda_pnn
_target_: pansharp_lightning.networks.LambdaPNN
width: 64
blocks: 2
recipe: {steps: 1000}
