import json
from pathlib import Path

import jsonschema
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from tbdrun import InputError, load_scenario
from tbdrun.scenario.bundled import bundled
from tests.support import cli

CLEAN = """\
name: café
frames: 10
snr_db: 6.5
sensor:
  type: image
  cells: [20, 20]
  blur: 0.7
noise:
  type: gaussian
  sigma: 3
filters:
  pf:
    type: bernoulli_pf
    particles: 12500
    window: full
"""


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        path = tmp_path / "mon scénario.yaml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_scenario(path, **options)

    return read


FORMS = {
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace("  ", "\t"),
    "tab after colon": CLEAN.replace(": ", ":\t"),
    "no-break spaces": CLEAN.replace(" ", "\u00a0"),
    "blank lines": "\n\n# title\n---\n" + CLEAN.replace("\n", "  \n\n") + "---\n",
    "case": CLEAN.replace("snr_db", "SNR_dB").replace("image", "Image").replace("type", "Type").replace("full", "FULL"),
    "spaces": CLEAN.replace("frames:", "frames :")
    .replace("bernoulli_pf", "' bernoulli-pf '")
    .replace("snr_db", "snr db"),
    "quoted": CLEAN.replace("10", '"10"').replace("6.5", "'6.5'").replace("[20,", "['20',"),
    "curly quotes": CLEAN.replace("image", "\u201cimage\u201d"),
    "exponents": CLEAN.replace("12500", "1.25e4").replace("0.7", "7E-1"),
    "leading zeros": CLEAN.replace("10", "010").replace("0.7", ".7").replace("6.5", "+06.50"),
    "decimal commas": CLEAN.replace("6.5", "6,5").replace("0.7", "0,7"),
    "grouped digits": CLEAN.replace("12500", "12 500"),
    "no space in braces": CLEAN.replace("\n  type: gaussian\n  sigma: 3", " {type:gaussian, sigma:3}"),
    "unit": CLEAN.replace("6.5", "6.5 dB"),
    "merge": CLEAN.replace("  sigma: 3", "  <<: {sigma: 3}"),
}


@pytest.mark.parametrize("form", FORMS)
def test_files_as_people_save_them(read, form):
    scenario = read(FORMS[form])
    assert scenario == read(CLEAN)
    assert (scenario.name, scenario.frames, scenario.snr_db, scenario.filters["pf"].particles) == (
        "café",
        10,
        6.5,
        12500,
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("particles", "partciles", r":14: filters\.pf\.partciles: unknown key; did you mean 'particles'"),
        ("gaussian", "gausian", r":9: noise\.type: .*did you mean 'gaussian'"),
        ("12500", "12,500", r":14: .*ambiguous; write 12500 or 12\.5\."),
        ("12500", "25.000", r":14: .*ambiguous; write 25000 or 25\."),
        ("[20, 20]", "20x20", r"write \[20, 20\]"),
        ("frames: 10", "target: {start: {x: 100 200, y: 0}}", r"write 100200 or \[100, 200\]"),
        ("frames: 10", "max_speed: 1", r"did you mean assume\.max_speed"),
        ("window: full", "threshold: 0.5", "keys from p_exist, score, pfa"),
        ("12500", "12.5", r":14: .*should be an integer"),
        ("12500", "1e9", r":14: .*less than or equal to 100000000"),
        ("0.7", "1,5", r":7: .*ambiguous; write 1\.5 or \[1, 5\]"),
        ("6.5", ".nan", r":3: snr_db: should be a number"),
        ("6.5", "yes", r":3: snr_db: should be a number, not 'yes'"),
        ("6.5", "", r":3: snr_db: should be a number, not empty"),
        ("frames: 10", "frames: 2:2:14", r":2: frames: should be an integer"),
        ("frames: 10", "frames: 10\nframes: 12", r":3: frames: is given twice, first on line 2"),
        ("frames: 10", "frames: 10\nFrames: 12", r":3: Frames: is given twice"),
        ("\n  type: gaussian\n  sigma: 3", " {type: gaussian, sigma: 2,5}", "write a decimal point"),
        ("[20, 20]", "[20000, 20000]", r"400,000,000 cells a frame; the limit is 67,108,864"),
        ("[20, 20]", "[20, 20", r":7: not valid YAML"),
        ("café", "!!python/object/apply:os.getcwd []", r":1: the tag .* is not allowed"),
        ("café", "&a [*a]", "contains itself"),
        ("café", "[" * 5000, "limit of 30 levels"),
        ("café", "x" * 2_000_001, "limit of 2,000,000 bytes"),
        ("  blur: 0.7", "\tblur: 0.7\n\t\t\x07", "not valid YAML"),
        ("window: full", "threshold: {p_exist: 0.5, pfa: 0.1}", "give p_exist or pfa, not both"),
        ("frames: 10", "target: {present: [5, 2]}", r"write \[2, 5\]"),
        ("frames: 10", "target: {start: {x: 3}}", r":2: target\.start\.y: is required"),
        ("frames: 10", "assume: {motion: {qq: 1}}", r":2: assume\.motion\.qq: unknown key"),
    ],
    ids=lambda value: value[:24],
)
def test_faults_name_their_line_and_remedy(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(CLEAN.replace(old, new))


def test_all_faults_come_at_once(read):
    with pytest.raises(InputError) as caught:
        read(CLEAN.replace("10", "-1").replace("blur", "blurr").replace("3", "x") + "seed: 1\nseed: 2\n")
    assert [line.split(":")[1] for line in str(caught.value).splitlines()[1:]] == ["2", "7", "10", "17"]


def test_an_alias_bomb_is_refused_before_it_expands(read):
    bomb = "a0: &a0 [x]\n" + "".join(f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 25))
    with pytest.raises(InputError, match="limit of 200,000 values"):
        read(bomb)


def test_text_that_looks_like_a_number_stays_text(read):
    scenario = read(CLEAN.replace("café", "007").replace("pf:", "no:"))
    assert (scenario.name, list(scenario.filters)) == ("007", ["no"])


def test_assume_falls_back_key_by_key():
    overrides = {
        "assume.noise.shape": "3",
        "assume.p_birth": 0.2,
        "filters.grid.assume": {"noise": {"power": 5}, "p_birth": 0.4},
    }
    scenario = load_scenario("lattice-k", overrides)
    grid, mismatched, peak = map(scenario.belief, scenario.filters)
    assert (grid.noise.shape, grid.noise.power, grid.noise.texture_cells, grid.p_birth) == (3, 5, 2, 0.4)
    assert (mismatched.noise.type, peak.noise.power, peak.p_birth, peak.p_death) == ("complex_gaussian", 2, 0.2, 0)
    assert scenario.truth().noise.shape == 1.5


def test_a_path_is_relative_to_its_file(read, tmp_path):
    scenario = read(CLEAN.replace("gaussian\n  sigma: 3", "recorded\n  path: données/night 1.npy"))
    assert scenario.noise.path == tmp_path / "données" / "night 1.npy"
    changed = read(CLEAN, overrides={"noise.type": "recorded", "noise.path": "here.npy"})
    assert (changed.noise.path, changed.noise.law.sigma) == (Path.cwd() / "here.npy", 3)


@pytest.fixture(scope="module")
def validator():
    schema = json.loads(cli("schema").stdout)
    kind = jsonschema.validators.validator_for(schema)
    kind.check_schema(schema)
    return kind(schema)


@pytest.mark.parametrize("name", bundled())
def test_bundled_scenarios_survive_storage_and_fit_the_schema(name, read, validator):
    scenario = load_scenario(name)
    assert read(yaml.safe_dump(scenario.to_dict(), sort_keys=False)) == scenario
    validator.validate(scenario.to_dict())
    with pytest.raises(jsonschema.ValidationError):
        validator.validate({**scenario.to_dict(), "noise": {"type": "k", "shap": 1}})


anything = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text(max_size=8)
    | st.sampled_from(["full", "k", "1e400"]),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["type", "x", "q", "pf", ""]), inner, max_size=2)
    ),
    max_leaves=5,
)


def dotted(data, prefix=""):
    for key, value in data.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from dotted(value, f"{prefix}{key}.")


@pytest.mark.parametrize("name", ["sar", "lattice-k", "range-doppler"])
@given(data=st.data())
def test_any_value_at_any_key_loads_or_is_explained(name, data):
    keys = list(dotted(load_scenario(name).to_dict()))
    for _ in range(4):
        try:
            scenario = load_scenario(name, {data.draw(st.sampled_from(keys)): data.draw(anything)})
        except InputError as error:
            assert "pydantic" not in str(error)
        else:
            assert load_scenario(scenario.to_dict()) == scenario


@given(
    cut=st.integers(0, len(CLEAN)), length=st.integers(0, 12), junk=st.text("{}[]:,&*!|>'\"-#\n\t ?<0é%", max_size=6)
)
def test_any_damage_to_a_file_loads_or_is_explained(tmp_path_factory, cut, length, junk):
    path = tmp_path_factory.mktemp("damage") / "s.yaml"
    path.write_text(CLEAN[:cut] + junk + CLEAN[cut + length :], encoding="utf-8")
    try:
        assert load_scenario(path).filters
    except InputError as error:
        assert "s.yaml" in str(error)


def test_assuming_white_noise_keeps_the_power_of_the_true_covariance():
    changes = {"sensor.cells": [2], "noise": {"type": "gaussian", "covariance": [[8, 1], [1, 10]]}}
    assert load_scenario("lattice", {**changes, "assume.noise.correlation": 0}).belief("grid").noise.sigma == 3
