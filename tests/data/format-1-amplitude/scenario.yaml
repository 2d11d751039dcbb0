name: amplitude
frames: 4
period: 1.0
snr_db: 8.0
trials: 2
seed: 0
gate: 2.0
sensor:
  type: image
  cells: [8, 8]
  blur: 0.7
noise: {type: gaussian}
target:
  start: {x: 3.0, y: 4.0}
  amplitude_q: 0.0
  fluctuation: steady
filters:
  known:
    type: marginal_pf
    particles: 100
    estimate: map
    birth: {type: matched, uniform_share: 0.1}
    velocity_blur: 0.2
    tempering: 0.7
  unknown:
    type: marginal_pf
    assume:
      snr_db: [4.0, 12.0]
    particles: 100
    estimate: map
    birth: {type: matched, uniform_share: 0.1}
    velocity_blur: 0.2
    tempering: 0.7
