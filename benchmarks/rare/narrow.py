"""The coverage of thresholds from a narrow pilot, against a long run from a broad one."""

import numpy as np

import tbdrun
from benchmarks.common import table
from benchmarks.rare.common import report
from tests.support import sampled_threshold

PFA = 1e-6
SEEDS = 40
SNR_DB = 7.4  # nearly as far from the pilot's 6 dB as an SNR can be


def main():
    def run(seed, **options):
        scenario = tbdrun.load_scenario("lattice", {"seed": seed, "snr_db": SNR_DB})
        return sampled_threshold(scenario, "grid", PFA, **options)

    reference = run(SEEDS, is_broad=True, effort=30)
    true, above = reference.row.threshold, reference.curve[-2]
    slope = np.log(above.pfa / PFA) / (true - above.threshold)
    runs = [run(seed) for seed in range(SEEDS)]
    rates = PFA * np.exp(slope * (true - np.array([one.row.threshold for one in runs])))
    header = ["Seeds", "Rate covered", "Threshold covered", "Unreliable", "True rate over wanted", "Mean trials"]
    cells = [
        SEEDS,
        sum(one.row.pfa_low <= rate <= one.row.pfa_high for one, rate in zip(runs, rates, strict=True)),
        sum(one.threshold_range[0] <= true <= one.threshold_range[1] for one in runs),
        sum(bool(one.doubt) for one in runs),
        f"{rates.min() / PFA:.2f} to {rates.max() / PFA:.2f}",
        f"{np.mean([one.trials for one in runs]):,.0f}",
    ]
    intro = (
        f"This is `grid` on `lattice` at {SNR_DB} dB and {PFA:g}, with its pilot made at 6 dB. The truth is from a "
        f"broad pilot and {reference.trials:,} trials, and has about a fifth of one run's error."
    )
    report("narrow", intro, table(header, [cells]))
