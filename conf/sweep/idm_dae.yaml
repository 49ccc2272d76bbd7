# IDM-DAE against its base with no autoencoder, GSA and MTF-GLP-HPM.
name: idm_dae
jobs:
  - model=idm_dae loss=l2
  - model=idm_base,gsa,mtf_glp_hpm
