"""The Rao-Blackwellised substates of the particles of `marginal_pf` and `multi_bernoulli`."""
