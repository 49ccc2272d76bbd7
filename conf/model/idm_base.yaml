# Substitution of a nonlinear intensity for each band: IDM-DAE without its autoencoder.
name: idm_base
_target_: pansharp_lightning.classical.IDMBase
