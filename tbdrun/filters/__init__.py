"""The filters, one to a file. Each sees frames and its assumed model, and never the truth."""

from importlib import import_module

from tbdrun.filters.base import Estimate, Filter
from tbdrun.models.model import Model
from tbdrun.scenario.scenario import Scenario

__all__ = ["Estimate", "Filter", "build_filter"]

# By name, so that a run imports only the filters that it uses.
_FILTERS = {
    "bernoulli_pf": ("bernoulli", "BernoulliFilter"),
    "marginal_pf": ("marginal", "MarginalFilter"),
    "existence_pf": ("existence", "ExistenceFilter"),
    "likelihood_ratio_pf": ("likelihood_ratio", "LikelihoodRatioFilter"),
    "grid": ("grid", "GridFilter"),
    "viterbi": ("viterbi", "ViterbiFilter"),
    "peak": ("peak", "PeakFilter"),
    "peak_kalman": ("peak", "PeakKalmanFilter"),
    "cfar_kalman": ("cfar_kalman", "CfarKalmanFilter"),
}


def build_filter(scenario: Scenario, label: str) -> Filter:
    spec = scenario.filters[label]
    kind = spec.plugin
    if kind is None:
        module, name = _FILTERS[spec.type]
        kind = getattr(import_module(f"{__name__}.{module}"), name)
    built: Filter = kind(spec, Model(scenario.belief(label)))
    return built
