# A faint moving object in a star field: tbdrun track telescope FOLDER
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
  blur: 1.2                  # PSF sigma in cells: the FWHM over 2.355

noise:
  type: gaussian
  sigma: 1

recording:
  psf: stars                 # in place of `blur`, if they differ
  clean:
    - level                  # each frame's sky
    - stars                  # subtracted, matched to each frame's pointing and seeing
    - flat                   # fixed-pattern noise
    - background             # gradients and thin cloud
    - scale_frames
    - glows                  # low-rank background: reflections that wax and wane
    - scale_cells
    - spikes                 # cosmic rays
    - align
    - static                 # temporal median: what is left of the stars
    - haze                   # high-pass filter: what is left of halos
    - mask_unsteady
    - transients             # trails and glints
    - rims                   # masks the PSF wings of bright stars
    - scale_patches
    - clip

target:
  present: [5, 39]
  start: {x: [38, 58], vx: [-1, 1], y: [38, 58], vy: [-1, 1]}
  motion: {type: constant_velocity, sigma: [0.1, 0.01]}

assume:
  snr_db: [-2, 16]           # a peak of 0.8 to 6 sigma; `clip` brings brighter objects down to that
  max_speed: 1.5             # cells a frame
  min_speed: 0.1             # what is left of a star stands still
  amplitude_q: 0.02
  p_initial: 0.05
  p_birth: 0.001
  p_death: 0.002             # low, so that a track coasts across the mask of a bright star

filters:
  marginal:                  # recommended
    type: marginal_pf
    particles: 25000
    birth_particles: 40000
    window: 5
    threshold: {p_exist: 0.9}
  cfar:                      # track after detect, for comparison
    type: cfar_kalman
    cell_pfa: 1e-5
    guard: 3
  cfar-tuned:                # the best found for a pfa of 0.01, in ideal noise
    type: cfar_kalman
    matched: true
    cell_pfa: 0.03
    guard: 3
    training: 32
    confirm: [4, 12]
    delete_after: 6
    gate_probability: 0.99999
    threshold: {score: 7.36}
  stack:                     # shift-and-stack: the deepest, for straight paths; it looks ahead
    type: stack
