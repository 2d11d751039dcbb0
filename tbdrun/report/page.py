"""One self-contained HTML page for a study."""

import base64
from pathlib import Path

from jinja2 import Environment, StrictUndefined

from tbdrun.files import write_text
from tbdrun.report.plots import draw_plots
from tbdrun.report.tables import study_tables
from tbdrun.store.results import Results

_CAPTIONS = {
    "pd_by_snr": "Pd against SNR",
    "rmse_by_snr": "Position RMSE against SNR",
    "roc": "Pd against the false-alarm rate of noise-only trials",
    "pd_by_frame": "Pd by frame",
    "existence_by_frame": "Mean probability of existence by frame",
    "rmse_by_frame": "Position RMSE by frame",
    "cost": "Accuracy against CPU time",
}


def write_page(results: Results) -> Path:
    """Draw the plots, and write report.html with them inside."""
    plots = [(_CAPTIONS[path.stem], base64.b64encode(path.read_bytes()).decode()) for path in draw_plots(results)]
    source = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    scenario = results.folder / "scenario.yaml"
    page = (
        Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
        .from_string(source)
        .render(
            manifest=results._manifest,
            notes=results.notes,
            tables=study_tables(results, results.summary),
            plots=plots,
            scenario=scenario.read_text(encoding="utf-8", errors="replace") if scenario.exists() else "(missing)",
        )
    )
    write_text(results.folder / "report.html", page)
    return results.folder / "report.html"
