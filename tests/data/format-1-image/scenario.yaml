name: classic
frames: 8
period: 1.0
snr_db: 6.71
trials: 2
seed: 0
gate: 2.0
sensor:
  type: image
  cells: [20, 20]
  blur: 0.7
noise: {type: gaussian, sigma: 3.0}
target:
  present: [6, 21]
  start: {x: 4.2, vx: 0.45, y: 7.2, vy: 0.25}
  motion: {type: constant_velocity, q: 0.001}
  amplitude_q: 0.0
  fluctuation: steady
assume: {p_birth: 0.05, p_death: 0.05, max_speed: 1.0}
filters:
  peak:
    type: peak
    threshold: {pfa: 0.2}
