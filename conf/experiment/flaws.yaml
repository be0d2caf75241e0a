# @package _global_
# Every method on pairs with the flaws of real ones. The methods are told nothing about the sensors.
defaults: [all-methods, _self_]
name: flaws
simulation: {psf: gaussian, snr_hs: 35, snr_ms: 40, offset: null, boundary: reflect, blind: true}
grid:
  flaw: [none, warp, turn, wobble, detectors, stripes, ms_cloud, hs_cloud, change, light, tone, resampled,
         rectified, parallax, keystone, blur_by_band, blur_by_place, ms_bands, mirrored, spikes, shadows,
         warp+detectors+stripes+light]
plot: {x: flaw, y: [psnr]}
