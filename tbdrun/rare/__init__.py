"""False-alarm rates too low to count, by importance sampling.

Noise crosses a high threshold by looking like something: usually a target. So a decoy is added to the noise, the
filter runs as a black box, and each frame is weighed by how much likelier the decoys made the frames up to it:

    weight = 1 / (mean over every decoy that could have been drawn of its likelihood ratio)
    pfa(threshold) = mean over trials and frames of weight * (score > threshold)

That is exact for any decoys, but only decoys that fool the filter as noise does give a small error.

    decoys, looks, paths   what a decoy is, how it is drawn, and its exact ratio
    chasing                decoys that appear where the filter is looking
    catalogue, pilot       the decoys on offer, and the choice among them for one filter and rate
    trials                 running weighted trials
    curve, checks          the rate against the threshold, and whether it can be trusted
    procedure              all of these in order, which gives a `measurement`
"""
