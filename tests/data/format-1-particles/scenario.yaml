name: particles
frames: 6
snr_db: 9
sensor: {type: image, cells: [12, 12], blur: 0.7}
noise: {type: gaussian, sigma: 3}
target: {present: [2, 5]}
filters:
  marginal: {type: marginal_pf, particles: 100}
  brightest: {type: bernoulli_pf, particles: 100, birth: {type: brightest, cells: 10}}
  existence: {type: existence_pf, particles: 100}
  ratio: {type: likelihood_ratio_pf, particles: 100}
