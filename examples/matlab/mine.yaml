# Two filters in MATLAB beside tbdrun's own, on the scenario `classic`.
name: mine
frames: 30
snr_db: 6.71
trials: 200

sensor: {type: image, cells: [20, 20], blur: 0.7}
noise: {type: gaussian, sigma: 3}
target:
  present: [6, 21]
  start: {x: 4.2, vx: 0.45, y: 7.2, vy: 0.25}
  motion: {type: constant_velocity, q: 0.001}
assume: {p_birth: 0.05, p_death: 0.05, max_speed: 1}

filters:
  mine: {type: matlab, function: fading_sum.m, parameters: {memory: 0.8}, threshold: {score: 12}}
  particles: {type: matlab, function: particle_filter.m, parameters: {particles: 2000}, log_odds: true}
  marginal: {type: marginal_pf, particles: 4000}
  cfar: {type: cfar_kalman, matched: true, cell_pfa: 0.03, confirm: [3, 8]}
