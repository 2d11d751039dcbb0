# The filter in my_filter.py beside two built-in ones, all at the same false-alarm rate.
name: my-filter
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
  mine:
    type: my_filter:FadingSum   # module:Class, found beside this file
    memory: 0.8
    threshold: {pfa: 0.02}
  marginal:
    type: marginal_pf
    particles: 4000
    threshold: {pfa: 0.02}
  peak:
    type: peak
    threshold: {pfa: 0.02}
