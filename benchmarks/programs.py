"""What the exchange with a program costs, and how the examples of other people's filters fare.

Fills in docs/measurements/other-languages.md. It needs a C compiler, GNU Octave and Stone Soup.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import tbdrun
from benchmarks.common import ROOT, hardware, publish, table, without_pictures
from benchmarks.tuning import tuning_text
from tbdrun.filters.shared.external.process import closing_children
from tbdrun.report.tables import figure, with_interval
from tbdrun.simulation.trial import Trials
from tbdrun.simulation.world import Kind

PAGE = "other-languages.md"
OUT = ROOT / "results" / "programs"
EXAMPLES = ROOT / "examples"
TRIALS = 200


@closing_children()
def milliseconds(section):
    """Return the wall time of a frame of `classic`, and the CPU time that the program reports for it."""
    trials = Trials(tbdrun.load_scenario("classic", {"filters": {"mine": section | {"parameters": {"memory": 0.8}}}}))
    _, frames = trials.simulate(Kind.TARGET, 0)
    trials.run_filter("mine", Kind.TARGET, 0, frames)
    began = time.perf_counter()
    own = sum(trials.run_filter("mine", Kind.TARGET, trial, frames).cpu_seconds.sum() for trial in range(TRIALS))
    return [1000 * seconds / (TRIALS * len(frames)) for seconds in (time.perf_counter() - began, own)]


def exchange():
    with tempfile.TemporaryDirectory() as folder:
        executable = Path(folder) / "fading_sum"
        subprocess.run(["cc", "-O2", "-o", executable, EXAMPLES / "c" / "fading_sum.c", "-lm"], check=True)
        found = {"C": milliseconds({"type": "program", "command": [str(executable)]})}
    function = str(EXAMPLES / "matlab" / "fading_sum.m")
    found["GNU Octave"] = milliseconds({"type": "matlab", "function": function, "interpreter": "octave"})
    rows = [[name, *(f"{value:.3f}" for value in (wall, own, wall - own))] for name, (wall, own) in found.items()]
    header = ["", "Wall ms a frame", "Of which the filter's CPU", "The exchange"]
    publish(PAGE, "exchange", f"{table(header, rows)}\n{hardware()}")


def particles():
    keys = {"filters.bernoulli_pf": {"type": "bernoulli_pf", "particles": 2000, "birth": "uniform"}}
    options = {"filters": ["particles", "bernoulli_pf"], "trials": 100, "noise_trials": 40, "overwrite": True}
    results = tbdrun.sweep(EXAMPLES / "matlab" / "mine.yaml", [4, 8], overrides=keys, out=OUT / "particles", **options)
    rows = [
        [
            f"{pair['snr_db']:g}",
            *(
                f"{with_interval(one, 'pd', '.3f')} at {figure(one['pfa'], 2)}"
                for one in results.summary[results.summary["snr_db"] == pair["snr_db"]].to_dict("records")
            ),
            with_interval(pair, "pd_difference", "+.3f"),
        ]
        for pair in results.differences.to_dict("records")
    ]
    publish(PAGE, "particles", table(["SNR, dB", "MATLAB: Pd at pfa", "bernoulli_pf", "Paired difference"], rows))


def guide():
    options = {"filters": ["mine", "marginal", "cfar"], "keys": {"parameters.memory": (0.3, 0.95)}, "budget": 10}
    results = tbdrun.tune(EXAMPLES / "matlab" / "mine.yaml", pfa=0.01, out=OUT / "tuned", progress=True, **options)
    publish("../guides/other-languages.md", "tuned", tuning_text(results, 0.01))


def soup():
    keys = {"python_path": [str(EXAMPLES / "stone_soup")]}
    keys["filters.soup"] = {"type": "soup_tracker:SoupTracker", "threshold": {"score": 3.5}}
    results = tbdrun.simulate(
        "crossing", 9, overrides=keys, trials=12, noise_trials=8, out=OUT / "soup", overwrite=True
    )
    rows = [
        [one["filter"], with_interval(one, "gospa", ".2f"), f"{one['pd_on_target']:.2f}", figure(one["pfa"], 2)]
        for one in results.summary.to_dict("records")
    ]
    publish(PAGE, "soup", table(["Filter", "GOSPA, cells", "On target", "pfa"], rows))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (exchange, particles, guide, soup)}
    with without_pictures():
        for chosen in sys.argv[1:] or parts:
            parts[chosen]()
