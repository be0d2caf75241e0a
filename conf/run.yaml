# The keys of an experiment. docs/experiments.md explains them.
defaults:
  - _self_
  - dataset: sample
  - experiment: null

pnpframe_format: 2
name: experiment
task: fusion
variants: {}
grid: {}
overrides: []
simulation: {psf: starck-murtagh, snr_hs: 20, snr_ms: 20, offset: 1, boundary: wrap, blind: false}
trace: false
compare: false
peak: 1
plot: {x: null, y: [psnr, seconds], log: []}
data: null
weights: DnCNN-S-25.pth
draws: null
scenes: null
crop: null
small: false
seed: 0
dataset:
  name: own
  source: null
  truth: null
  hs: null
  ms: null
  srf: null
  psf: null
  passbands: null
  wavelengths: null
  window: null
  bands: null
  without: null
  quantile: null
  ratio: 4
