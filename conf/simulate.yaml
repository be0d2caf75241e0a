forward: {ratio: 4, offset: null, boundary: reflect}  # a null offset centres each HS pixel on its block
truth: {band_axis: null, nodata: null, masks: true}
snr: {hs: 30, ms: 35}  # dB; null for no noise
ms_bands: 4  # equal blocks of bands, when no response is given
tiles: {memory: 2.0}  # GB; a larger cube is read in strips
threads: null
seed: 0
flaws:  # 1 is a usual amount; docs/corrections.md says how much that is
  {warp: 0, turn: 0, wobble: 0, detectors: 0, stripes: 0, ms_cloud: 0, hs_cloud: 0, change: 0, light: 0, tone: 0,
   resampled: 0, rectified: 0, parallax: 0, keystone: 0, blur_by_band: 0, blur_by_place: 0, ms_bands: 0, mirrored: 0,
   spikes: 0, shadows: 0}
