"""False-alarm probabilities too low to count, estimated by importance sampling.

Let z(1:k) be the first k of a trial's K frames, p their density in noise alone, and s(k) the filter's score after
them. The filter is a black box. The false-alarm probability per frame at a threshold t is

    pfa(t) = (1/K) sum_k P(s(k) > t).

Noise passes a high threshold by resembling something, usually a target. So trials are drawn from an importance
density q that puts such things into the noise, and each alarm counts with its importance weight:

    q      = a_0 p + sum_j a_j q_j                                 a defensive mixture, with a_0 about 0.1
    L_j(k) = q_j(z(1:k)) / p(z(1:k))                               the likelihood ratio of component j
    w(k)   = p(z(1:k)) / q(z(1:k)) = 1 / (a_0 + sum_j a_j L_j(k))
    estimate of pfa(t) = mean over trials and frames of w(k) [s(k) > t]

The weight divides by the whole mixture, whichever component drew the trial (the balance heuristic), and is at most
1 / a_0. The estimate is unbiased for any components, because s(k) depends on no later frame. Its variance is small
only if the components resemble the noise that causes this filter's alarms.

A component q_j is a hidden Markov model of one *perturbation*, which is born, moves and ends as a target does. In each
frame it applies a change of measure at its position: a mean shift, a variance scaling, or both. L_j is the mean of the
product of the frames' likelihood ratios over every trajectory, which the forward algorithm gives exactly.
The threshold and its pfa come from separate *stages*. A stage is a named, seeded series of trials from a fixed q.

Start with `procedure`, which has the steps in order. From the model upward, the modules are:

    components          the values that describe an importance density
    white_source        the white noise from which correlated or uneven frames are made
    frame_densities     a change of measure in one frame: drawing it, and its likelihood ratio at every position
    variance_scaling    the likelihood ratio of scaled noise power, for each noise distribution
    trajectories        a perturbation's Markov chain: drawing from it, and the forward algorithm
    state_dependent     the proposal that puts a perturbation where the filter predicts its target
    trials              running the filter on draws from q, which gives scores and weights
    stage_key           the frozen names under which those trials are stored
    noise_probe         the Kullback-Leibler divergence of each change of measure, and tests of a user's noise model
    catalogue           the candidate components for a scenario
    pilot               pilot runs, which choose the components and their probabilities a_j
    curve               the estimate of pfa(t), with its interval and effective sample size
    diagnostics         the tests that mark an estimate as unreliable
    procedure           all of these in order
    experiment          the trials as workers run them and a result folder stores them
    measurement         the result, as a result folder stores it

Source: Owen and Zhou, "Safe and Effective Importance Sampling" (2000), for sampling from a mixture of densities.
docs/methods/importance-sampling.md gives the method at more length.
"""
