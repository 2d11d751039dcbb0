import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tbdrun import InputError, load_scenario
from tbdrun.scenario.overrides import parse_settings
from tbdrun.scenario.ranges import parse_numbers, parse_vary


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("3:6:1", [3, 4, 5, 6]), ("-10:-4:3", [-10, -7, -4]), ("6:0:-3", [6, 3, 0]), ("0:0.3:0.1", [0, 0.1, 0.2, 0.3]),
        ("3,6,10", [3, 6, 10]), (" [3, 6] ", [3, 6]), ("3 6", [3, 6]), ("0,5; 1,5", [0.5, 1.5]), ("7 dB", [7]),
        ("\u22123", [-3]), ("1:2, 9", [1, 2, 9]), ("7:7:1", [7]), ("1e1,010", [10]),
    ],
)  # fmt: skip
def test_ranges_and_lists(text, values):
    assert parse_numbers(text, "--snr") == values


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("-10:2:10", "-10:10:2"), ("-5:1:5", "-5:5:1"), ("-20:-10:-2", "-20:-10:2"),
        ("0:2:14", "0:14:2"), ("3:1:15", "3:15:1"), ("2:2:14", "2:14:2"), ("10:3:1", "3:10:1"), ("1:5:0", "empty"),
        ("0:100:1e-9", "limit is 10,000"), ("3,,6", "should be"), ("nan", "should be"), ("0:1:0,5", "decimal comma"),
    ],
)  # fmt: skip
def test_bad_ranges_show_what_was_meant(text, message):
    with pytest.raises(InputError, match=message):
        parse_numbers(text, "--snr")


@given(st.integers(-500, 500), st.integers(1, 40), st.integers(1, 50))
def test_a_range_holds_both_ends(start, steps, step):
    values = parse_numbers(f"{start / 10}:{(start + steps * step) / 10}:{step / 10}", "--snr")
    assert values == ((start + step * np.arange(steps + 1)) / 10).tolist()


@given(st.text("0123456789:,;.-e []", max_size=12))
def test_any_range_gives_finite_values_or_a_message(text):
    try:
        values = parse_numbers(text, "--snr")
    except InputError as error:
        assert "--snr" in str(error)
    else:
        assert values
        assert np.isfinite(values).all()


@given(st.floats(-100, 100), st.sampled_from(["{!r}", " '{!r}' ", "{:.17e}"]), st.sampled_from(["snr_db", " SNR-dB "]))
def test_set_reads_back_any_number(value, form, key):
    assert load_scenario("lattice", parse_settings([f"{key}={form.format(value)}"])).snr_db == value


def test_set_reaches_any_key_and_drops_what_it_outdates():
    settings = [
        "filters.new={type: peak}", "filters.new.window=[3, 5]", "filters.PF.birth.type=uniform",
        "filters.pf.threshold.pfa=1e-2", "assume.motion.sigma=[1, 2]", "filters.cfar=null",
        "filters.*.assume.p_birth=0,3",
    ]  # fmt: skip
    scenario = load_scenario("sar", parse_settings(settings))
    pf = scenario.filters["pf"]
    assert (pf.birth.type, pf.threshold.pfa, pf.threshold.p_exist, scenario.filters["new"].window) == (
        "uniform",
        0.01,
        None,
        (3, 5),
    )
    assert (scenario.belief("pf").motion.sigma, scenario.belief("marginal").p_birth) == ((1, 2), 0.3)
    assert "cfar" not in scenario.filters
    dotted = load_scenario("sar", {"filters": {"v1.2": {"type": "peak"}}, "filters.v1.2.window": 5})
    assert dotted.filters["v1.2"].window == 5


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("frames", "KEY=VALUE"),
        ("filters.fp.window=3", "no filter 'fp'"),
        ("frames.x=1", "is a value"),
        ("sensor.prff=1", "did you mean 'prf'"),
    ],
)
def test_bad_settings(setting, message):
    with pytest.raises(InputError, match=message):
        load_scenario("sar", parse_settings([setting]))


def test_vary_takes_words_lists_and_ranges():
    assert parse_vary(["a=3,full,[3, 5]", "b=1:5:2", "c=0,5;1,5"]) == {
        "a": ["3", "full", ["3", "5"]],
        "b": [1, 3, 5],
        "c": ["0,5", "1,5"],
    }


@pytest.mark.parametrize("text", ["a=100 200", "a=1,000,2,000"])
def test_vary_refuses_grouped_digits(text):
    with pytest.raises(InputError, match="inside a number"):
        parse_vary([text])
