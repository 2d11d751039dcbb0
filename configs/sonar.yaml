# A faint contact on a passive sonar's bearing-time record. Units are beams and seconds.
name: sonar
frames: 80
period: 4.0                  # s of integration in each line
snr_db: -6                   # in one look
trials: 200
seed: 0

sensor:
  type: image
  cells: [120]               # beams
  blur: 1.2                  # PSF sigma in beams, of the amplitude

noise:
  type: exponential
  power: 1
  looks: 16                  # a cell is the mean of this many powers

recording:
  clean: [spikes]            # so that one pulse of interference steals no track

target:
  present: [10, 69]
  start: {x: [40, 80], vx: [-0.08, 0.08]}
  motion: {type: constant_velocity, q: 1e-6}
  fluctuation: swerling1     # a noise-like signal, drawn anew in each look and beam

assume:
  snr_db_offset: [-3, 3]
  max_speed: 0.1             # beams a second
  p_birth: 0.01
  p_death: 0.01

filters:
  marginal:
    type: marginal_pf
    particles: 4000
  viterbi:
    type: viterbi
    depth: 12
    threshold: {score: 11}     # a pfa of about 0.01
  cfar:
    type: cfar_kalman
    cell_pfa: 1e-3
  cfar-tuned:                # the best found for a pfa of 0.01
    type: cfar_kalman
    matched: true
    cell_pfa: 0.1
    confirm: [6, 20]
    delete_after: 6
    guard: 4
    training: 16
    gate_probability: 0.999
    threshold: {score: 13.17}
