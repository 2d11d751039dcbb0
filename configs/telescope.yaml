# A faint mover in a star field: tbdrun track telescope FOLDER
# Units are pixels and frames. `track` takes the image size from the frames; `cells` and `target` serve `simulate`.
name: telescope
frames: 40
period: 1.0
snr_db: 6                    # a peak of 2 sigma
trials: 100
seed: 0

sensor:
  type: image
  cells: [96, 96]
  blur: 1.2                  # cells; the FWHM over 2.355

noise:
  type: gaussian
  sigma: 1

recording:
  clean:
    - level                  # each frame's sky
    - stars                  # matched to each frame's pointing and seeing
    - flat                   # what is fixed to the detector
    - background             # gradients and thin cloud
    - scale_frames
    - glows                  # reflections that wax and wane
    - scale_cells
    - spikes                 # cosmic rays
    - align
    - static                 # what is left of the stars
    - mask_unsteady
    - transients             # trails and glints
    - scale_patches
    - clip

target:
  present: [5, 39]
  start: {x: [38, 58], vx: [-1, 1], y: [38, 58], vy: [-1, 1]}
  motion: {type: constant_velocity, sigma: [0.1, 0.01]}

assume:
  snr_db: [0, 18.06]         # a peak of 1 to 8 sigma
  max_speed: 1.5             # cells a frame
  amplitude_q: 0.02
  p_initial: 0.05
  p_birth: 0.001
  p_death: 0.004             # low, so that a track coasts across the mask of a bright star

filters:
  marginal:                  # recommended
    type: marginal_pf
    particles: 40000
    birth_particles: 40000
    window: 7
    threshold: {p_exist: 0.9}
  cfar:                      # track after detect, for comparison
    type: cfar_kalman
    cell_pfa: 1e-5
    guard: 3
