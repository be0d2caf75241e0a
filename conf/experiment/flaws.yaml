# @package _global_
# Every method on pairs with the flaws of real ones. The methods are told nothing about the sensors.
name: flaws
simulation: {psf: gaussian, snr_hs: 35, snr_ms: 40, offset: null, boundary: reflect, blind: true}
grid:
  flaw: [none, warp, turn, wobble, detectors, stripes, ms_cloud, hs_cloud, change, light, tone, resampled,
         warp+detectors+stripes+light]
variants:
  bicubic: [method=bicubic]
  gsa: [method=gsa]
  glp: [method=glp]
  cnmf: [method=cnmf]
  map-smm: [method=map-smm]
  ctdf: [method=ctdf]
  gtnn: [method=gtnn]
  hysure: [method=hysure]
  hydefuse-paper: [method=hydefuse-paper]
  hydefuse: [method=hydefuse]
  mixture: [method=mixture]
plot: {x: flaw, y: [psnr]}
