# Every moving object in a whole star field: tbdrun track survey FOLDER
# Units are pixels and frames. `track` takes the image size from the frames; `cells` and `targets` serve `simulate`.
name: survey
frames: 40
period: 1.0
snr_db: 8                    # a peak of 2.5 sigma
trials: 50
seed: 0

sensor:
  type: image
  cells: [128, 128]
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
    - dim                    # scales bright targets down
    - clip

targets:
  initial: 4
  max_speed: 1
  snr_db_offset: [-3, 3]
  motion: {type: constant_velocity, sigma: [0.1, 0.01]}

assume:
  snr_db: [0, 15]            # a peak of 1 to 5.6 sigma; `dim` brings brighter objects down to that
  max_speed: 1.5             # cells a frame
  min_speed: 0.1             # what is left of a star stands still
  amplitude_q: 0.02
  p_initial: 0.05            # moving objects in 10,000 cells
  p_birth: 0.001
  p_death: 0.002             # low, so that a track coasts across the mask of a bright star

filters:
  multi:
    type: multi_bernoulli
    per_cells: 10000
    model_error: 0.3         # the seeing changes
    threshold: {p_exist: 0.999}
  stack:                     # shift-and-stack: the deepest, for straight paths; it looks ahead
    type: stack
