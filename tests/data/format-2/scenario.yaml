name: lattice
frames: 10
period: 1.0
snr_db: 6.0
trials: 4
seed: 0
gate: 2.0
sensor:
  type: lattice
  cells: [16]
  template: [1.0]
noise: {type: gaussian, sigma: 1.0}
target:
  p_birth: 0.3
  p_death: 0.0
  motion: {type: random_walk, drift: 2, p_back: 0.4, p_forward: 0.4}
  amplitude_q: 0.0
  fluctuation: steady
filters:
  grid:
    type: grid
    threshold: {p_exist: 0.5}
    amplitudes: 3
    velocities: 7
    acquire: 0.99
  pf:
    type: bernoulli_pf
    threshold: {pfa: 0.2}
    smooth: false
    particles: 200
    estimate: mean
    birth: {type: mixed, cells: 100, uniform_share: 0.5}
