# Every classical method.
name: classical
jobs:
  - model=aihs
  - model=atwt_m3
  - model=awlp
  - model=bdsd
  - model=bdsd_pc
  - model=bicubic
  - model=brovey
  - model=bt_h
  - model=exp
  - model=gs
  - model=gsa
  - model=hpf
  - model=idm_base
  - model=ihs
  - model=indusion
  - model=mtf_glp
  - model=mtf_glp_cbd
  - model=mtf_glp_fs
  - model=mtf_glp_hpm
  - model=mtf_glp_hpm_r
  - model=pracs
  - model=sfim
