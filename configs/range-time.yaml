# One echo in radar range profiles, frame by cell: tbdrun track range-time FILE
# Units are range cells and frames. `track` takes the number of cells from the file.
name: range-time
frames: 60
period: 1.0
snr_db: 8
trials: 200
seed: 0

sensor:
  type: image
  cells: [96]
  blur: 1.5                  # PSF sigma in cells, of the pulse's envelope

noise:
  type: rayleigh             # the magnitude of complex samples
  power: 1

recording:
  clean: [static, scale_cells, spikes]   # for real radio-frequency samples, put `analytic` first

target:
  present: [10, 59]
  start: {x: [30, 66], vx: [-0.4, 0.4]}
  motion: {type: constant_velocity, sigma: [0.1, 0.02]}
  fluctuation: swerling1

assume:
  snr_db: 0                  # the echo at its faintest; a higher value loses the track in a fade
  max_speed: 0.5             # cells a frame
  p_birth: 1e-6
  p_death: 1e-6

filters:
  marginal:
    type: marginal_pf
    particles: 4000
    threshold: {p_exist: 0.99}
  cfar:                      # track after detect, for comparison
    type: cfar_kalman
    cell_pfa: 1e-4
    guard: 4
  cfar-tuned:                # the best found for a pfa of 0.01, in ideal noise
    type: cfar_kalman
    matched: true
    cell_pfa: 0.1
    guard: 3
    training: 16
    confirm: [6, 20]
    delete_after: 6
    gate_probability: 0.99999
    threshold: {score: 16.12}
