"""Fingerprints and keys keep their released values, since stored trials are found by them."""

import pytest

import tbdrun
from tbdrun.planning.plan import make_points
from tbdrun.resume.fingerprints import Fingerprints, hash_of, noise_key, target_key
from tests.support import ROOT

UNKNOWN_AMPLITUDE = ROOT / "tests" / "data" / "format-1-amplitude" / "scenario.yaml"
# By filter: the hashes of the world's fingerprint and the filter's, then the target key and the noise key at 6 dB.
RELEASED = {
    "marginal": ["bca3a826a4c77ae5504d", "d525d1a5ea1b16e04b48", "df46df04d63462087b89", "36a00c3a02b3220b5a7c"],
    "multi": ["5d81ca435c7220c0de26", "d3179e317e00536dbf3e", "e81cfab4efad1afdc772", "3a575970f3bcf28230f8"],
    "unknown": ["6b2cd99df57bac6e21e0", "e0ed201c40a87b31e3e7", "55c50b883e5607d3c297", "cbb29b4665a4d40ed090"],
}


@pytest.mark.parametrize(
    ("scenario", "label"), [("classic", "marginal"), ("crossing", "multi"), (UNKNOWN_AMPLITUDE, "unknown")]
)
def test_fingerprints_and_keys_are_those_of_the_release(scenario, label):
    (point,) = make_points(tbdrun.load_scenario(scenario))
    fingerprints = Fingerprints()
    world = fingerprints.world(point)
    own = fingerprints.filter(point, label)
    if label == "multi":  # its method has changed, so its stored trials must be told apart by just that
        del own["the method of multi_bernoulli in this version of tbdrun"]
    assert [hash_of(world), hash_of(own), target_key(world, own, 6.0), noise_key(world, own, 6.0)] == RELEASED[label]
