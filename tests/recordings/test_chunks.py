"""A recording that is too long for memory gives the rows that it would give in memory, or a refusal that says why."""

import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import ndimage

import tbdrun
from tbdrun.errors import InputError
from tbdrun.recordings.cleaning import spool
from tbdrun.recordings.cleaning.chunks import clean_in_chunks, plan_chunks
from tbdrun.recordings.cleaning.pipeline import STEPS, ExpectedFrames, clean
from tbdrun.recordings.formats import mapped, reading
from tbdrun.recordings.formats.reading import read_recording
from tbdrun.scenario.recording import RecordingSpec
from tbdrun.tracking import input as track_input
from tbdrun.tracking.tracking import Tracking

CELLS = (24, 32)
LIGHT = {"filters.marginal.particles": 300, "filters.marginal.birth_particles": 300}
STEPS_THAT_ALLOW = {"recording.clean": "level,static,scale_cells,transients,clip", "recording.learn_frames": "3:10"}


@pytest.fixture
def leave_room(monkeypatch):
    def leave(frames, frame_bytes=4 * 24 * 32):
        limit = frames * frame_bytes * track_input._WORKING_COPIES
        monkeypatch.setattr(track_input, "_spare_bytes", lambda *_: limit)
        monkeypatch.setattr(spool, "_BLOCK_VALUES", 7 * frame_bytes // 4)

    return leave


def film(count=200):
    frames = np.random.default_rng(0).normal(100, 1, (count, *CELLS)).astype(np.float32)
    rows, columns = np.indices(CELLS)
    for number, frame in enumerate(frames[20:]):
        frame += 4 * np.exp(-((rows - 12) ** 2 + (columns - 4 - 0.13 * number) ** 2) / 2.88)
    return frames


def follow(source, overrides=STEPS_THAT_ALLOW, **options):
    tracking = Tracking(tbdrun.load_scenario("telescope", LIGHT | overrides), source, **options)
    return tracking.run().rows.drop(columns="cpu_seconds"), tracking


@pytest.mark.long
def test_rows_equal_those_in_memory(tmp_path, leave_room):
    path = tmp_path / "film.npy"
    frames = film()
    frames[60:100] = np.nan  # longer than a chunk
    np.save(path, frames)
    np.savetxt(tmp_path / "times.csv", np.random.default_rng(1).choice([1, 1, 1, 3], 200).cumsum())
    overrides = STEPS_THAT_ALLOW | {"recording.times": str(tmp_path / "times.csv"), "recording.frames": "2:199"}
    overrides |= {"filters.cfar.threshold": {"pfa": 0.2}}
    rows, whole = follow(path, overrides, calibrate_on="120:190")
    leave_room(19)
    in_chunks, tracking = follow(path, overrides, calibrate_on="120:190")
    assert_frame_equal(in_chunks, rows, check_exact=True)
    assert rows["detected"].any()
    assert tracking.recording.digest == whole.recording.digest
    (added,) = set(tracking.notes) ^ set(whole.notes)
    assert "cleaned 7 at a time" in added


def test_the_pictures_are_drawn(tmp_path, leave_room):
    leave_room(20)
    rows = tbdrun.track("survey", film(60), recording={"clean": "level"}, out=tmp_path)
    assert "too many for memory" in " ".join(rows.attrs["notes"])
    assert [track["filter"] for track in rows.attrs["tracks"]] == ["multi", "stack"]
    assert {path.name for path in tmp_path.glob("*.png")} == {"track.png", "cleaning.png", "contact_sheet.png"}


@pytest.mark.parametrize("name", [name for name, step in STEPS.items() if not step.needs_all])
def test_each_step_cleans_chunks_as_it_does_the_whole(name):
    count = 64 if name == "moving_scene" else 24
    random = np.random.default_rng(2)
    scene = 20 * ndimage.gaussian_filter(random.normal(size=(24, 32 + count)), 1)
    frames = np.float32([scene[:, number // 4 :][:, :32] * (number < 50) for number in range(count)])
    frames += np.float32(random.standard_t(3, frames.shape))
    spec = RecordingSpec(clean=["scale_frames", name], learn_frames="8:13")
    expected = ExpectedFrames("power" if name == "analytic" else "real")
    whole = clean(frames, spec, expected)
    plan = plan_chunks(spec, frames.shape, 0, 60 if name == "moving_scene" else 10, "")
    spooled, rest = clean_in_chunks(frames.__getitem__, plan, spec, expected, None, None, lambda _: None)
    assert plan.length < count / 2
    assert_array_equal(spooled[:], whole.frames)
    assert_array_equal(rest.sources, whole.sources)
    assert rest.notes == whole.notes


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({}, "`stars` needs all frames at once. Leave stars, glows, align, rims out"),
        ({"recording.clean": "level,static"}, "`static` learns from all frames.*learn_frames"),
        ({"recording.clean": "static", "recording.learn_frames": "0:49"}, "`static` learns from 50 frames"),
        ({"recording.clean": "scale_frames,detail,clip"}, "`clip` measures the noise of all frames"),
        ({"recording.clean": "moving_scene"}, "`moving_scene` looks 18 to each side"),
    ],
)
def test_a_refusal_names_the_step(leave_room, overrides, cause):
    leave_room(20)
    with pytest.raises(InputError, match=f"200 frames of 24 x 32 cells.*enough for 20 at once.*{cause}"):
        follow(film(), overrides)


def test_a_format_that_is_read_whole_is_refused(tmp_path, leave_room):
    np.savez(tmp_path / "film.npz", frames=film())
    leave_room(20)
    with pytest.raises(InputError, match=r"only be read whole\. Save the frames as \.npy"):
        follow(tmp_path / "film.npz")


def test_a_full_disk_is_refused(leave_room, monkeypatch):
    leave_room(20)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(InputError, match="Set TMPDIR"):
        follow(film())


@pytest.mark.parametrize("name", ["c.npy", "fortran.npy", "cube.fits", "pages.tif", "film.h5", "folder"])
def test_formats_give_the_same_in_pieces(tmp_path, monkeypatch, name):
    fits = pytest.importorskip("astropy.io.fits")
    frames = np.uint16(film(11))
    frames[7, 5, 6] = 2**16 - 1
    path = tmp_path / name
    if name == "folder":
        path.mkdir()
        for number, frame in enumerate(frames):
            fits.writeto(path / f"{number}.fits", frame, fits.Header({"MJD-OBS": number**2}))
    elif name == "film.h5":
        with pytest.importorskip("h5py").File(path, "w") as file:
            file["frames"] = frames
    elif name == "pages.tif":
        pytest.importorskip("tifffile").imwrite(path, frames)
    elif name == "cube.fits":
        fits.writeto(path, frames)
    else:
        np.save(path, np.asarray(frames, order=name[0].upper()))
    spec = RecordingSpec(frames="1:10", crop="2:20,3:30")
    whole = read_recording(path, spec)
    monkeypatch.setattr(reading, "_PIECE_VALUES", 3 * whole.frames[0].size)
    monkeypatch.setattr(mapped, "_MAPPED_BYTES", 2000)
    pieces = read_recording(path, spec)
    assert_array_equal(pieces.frames, np.where(frames == 2**16 - 1, np.nan, frames)[1:, 2:21, 3:31])
    assert (pieces.digest, pieces.notes) == (whole.digest, whole.notes)
    assert_array_equal(pieces.times, (np.arange(1, 11) ** 2 - 1) * 86_400 if name == "folder" else None)
    with reading.open_recording(path, spec) as reader:
        assert_array_equal(reader.frames(np.array([0, 1, 5, 6, 7, 8])), whole.frames[[0, 1, 5, 6, 7, 8]])
