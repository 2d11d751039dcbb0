"""One self-contained HTML page for a study."""

import base64
from pathlib import Path
from typing import NamedTuple

from jinja2 import Environment, StrictUndefined

from tbdrun.files import write_text
from tbdrun.report.answer import answer, is_unfair
from tbdrun.report.plots import draw_plots
from tbdrun.report.tables import detail_tables, has_sets
from tbdrun.results.results import Results
from tbdrun.store.names import SCENARIO

_CAPTIONS = {
    "tuning": "The SNR that each filter needs against its CPU time, with the detection limit",
    "gospa_by_snr": "GOSPA against SNR",
    "gospa_by_frame": "GOSPA by frame",
    "cumulative_pd_by_range": "The share of targets that have been declared on target, against their mean range",
    "pd_by_snr": "Pd against SNR",
    "rmse_by_snr": "Steady-state position RMSE against SNR",
    "roc": "Pd against the false-alarm rate of noise-only trials",
    "pd_by_frame": "Pd by frame",
    "existence_by_frame": "Mean probability of existence by frame",
    "rmse_by_frame": "Position error by frame, with the PCRB",
    "cost": "Accuracy against CPU time",
}


class _Plot(NamedTuple):
    caption: str
    data: str
    is_wide: bool  # it has several panels, and takes the whole row


def write_page(results: Results) -> Path:
    """Draw the plots, and write report.html with them inside."""
    several_snrs = results.summary["snr_db"].nunique() > 1
    plots = [
        _Plot(
            _CAPTIONS[path.stem],
            base64.b64encode(path.read_bytes()).decode(),
            path.stem in ("cost", "tuning") or (several_snrs and not path.stem.endswith("_by_snr")),
        )
        for path in draw_plots(results)
    ]
    source = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    scenario = results.folder / SCENARIO
    page = (
        Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
        .from_string(source)
        .render(
            manifest=results._manifest,
            answer=answer(results, results.summary),
            has_sets=has_sets(results.summary),
            notes=results.notes,
            tables=detail_tables(results, is_unfair(results.summary)),
            plots=plots,
            scenario=scenario.read_text(encoding="utf-8", errors="replace") if scenario.exists() else "(missing)",
        )
    )
    write_text(results.folder / "report.html", page)
    return results.folder / "report.html"
