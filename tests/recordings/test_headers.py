"""What a file says about its values, its axes and its times is honoured, and what it leaves open is asked."""

import struct

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from tbdrun.errors import InputError
from tbdrun.recordings.formats.reading import read_recording
from tbdrun.scenario.recording import RecordingSpec

h5py = pytest.importorskip("h5py")
fits = pytest.importorskip("astropy.io.fits")
tifffile = pytest.importorskip("tifffile")

CUBE = np.random.default_rng(0).integers(1000, 1100, (6, 10, 12)).astype(np.uint16)
PROFILES = np.random.default_rng(1).normal(size=(9, 8)).round(2)


def read(path, cells=None, **options):
    return read_recording(path, RecordingSpec(**options), cells)


def write_folder(folder, headers):
    for number, (frame, header) in enumerate(zip(CUBE, headers, strict=True)):
        fits.writeto(folder / f"{number}.fits", frame, fits.Header(header))


@pytest.mark.parametrize(
    ("kind", "axes"), [("ome", "TCYX"), ("ome", "CTYX"), ("ome", "ZTYX"), ("imagej", "TCYX"), ("imagej", "ZCYX")]
)
def test_the_channels_of_a_tiff_are_never_frames(tmp_path, kind, axes):
    both = np.stack([CUBE, CUBE + 500], axis=0 if axes[1] == "T" else 1)
    tifffile.imwrite(tmp_path / "a.tif", both, metadata={"axes": axes}, **{kind: True})
    with pytest.raises(InputError, match=r"--channel 1  6 x 10 x 12  (channel|plane) 1"):
        read(tmp_path / "a.tif")
    assert_array_equal(read(tmp_path / "a.tif", channel=1, frames="1:4").frames, CUBE[1:5] + 500)


def test_series_are_joined_only_if_each_is_one_frame_or_on_request(tmp_path):
    for frame in CUBE:
        tifffile.imwrite(tmp_path / "frames.tif", frame, append=True)
    assert_array_equal(read(tmp_path / "frames.tif").frames, CUBE)
    for cube in (CUBE, CUBE + 1):
        tifffile.imwrite(tmp_path / "two.tif", cube, append=True)
    with pytest.raises(InputError, match="--channel 2  12 x 10 x 12  all series"):
        read(tmp_path / "two.tif")
    assert_array_equal(read(tmp_path / "two.tif", channel=1).frames, CUBE + 1)


def test_an_imagej_stack_that_describes_one_page(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", CUBE, imagej=True, truncate=True)
    assert_array_equal(read(tmp_path / "a.tif").frames, CUBE)


def test_channels_of_arrays_and_of_the_files_in_a_folder(tmp_path):
    both = np.stack([CUBE, CUBE + 1], axis=1)
    assert_array_equal(read(both, axes="frame,channel,row,column", channel=1).frames, CUBE + 1)
    with pytest.raises(InputError, match="has no channels"):
        read(CUBE, channel=0)
    for number, planes in enumerate(both):
        fits.writeto(tmp_path / f"{number}.fits", planes)
    with pytest.raises(InputError, match="--channel"):
        read(tmp_path)
    assert_array_equal(read(tmp_path, channel=1).frames, CUBE + 1)


@pytest.mark.parametrize("name", ["a.h5", "a.nc"])
def test_packed_values_are_unpacked_and_missing_ones_masked(tmp_path, name):
    numbers = CUBE.astype(np.int16)
    numbers[0, 0, :2] = -9999, 5000
    attributes = {"scale_factor": 0.5, "add_offset": 10.0, "_FillValue": np.int16(-9999), "valid_max": np.int16(4000)}
    if name == "a.h5":
        with h5py.File(tmp_path / name, "w") as file:
            file.create_dataset("power", data=numbers).attrs.update(attributes)
    else:
        with scipy.io.netcdf_file(tmp_path / name, "w") as file:
            for axis, length in {"y": 10, "x": 12, "time": 6}.items():
                file.createDimension(axis, length)
            variable = file.createVariable("power", "h", ("y", "x", "time"))
            variable[:] = numbers.transpose(1, 2, 0)
            variable._attributes.update(attributes)
    expected = CUBE / 2 + 10
    expected[0, 0, :2] = np.nan
    assert_array_equal(read(tmp_path / name).frames, expected)


def test_links_are_followed_and_a_missing_file_is_named(tmp_path):
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file["run/frames"] = CUBE
    with h5py.File(tmp_path / "linked.h5", "w") as file:
        file["entry/data"] = h5py.ExternalLink("data.h5", "/run")
        file["entry/loop"] = h5py.ExternalLink("linked.h5", "/")
    layout = h5py.VirtualLayout(CUBE.shape, CUBE.dtype)
    layout[:] = h5py.VirtualSource("data.h5", "run/frames", CUBE.shape)
    with h5py.File(tmp_path / "virtual.h5", "w") as file:
        file.create_virtual_dataset("frames", layout)
    for name in ("linked.h5", "virtual.h5"):
        assert_array_equal(read(tmp_path / name).frames, CUBE)
    (tmp_path / "data.h5").unlink()
    for name in ("linked.h5", "virtual.h5"):
        with pytest.raises(InputError, match=r"data\.h5, which is not there"):
            read(tmp_path / name)


@pytest.mark.parametrize(("cards", "level"), [({"BLANK": -32768}, 65535), ({"SATURATE": 4000}, 4001)])
def test_full_scale_comes_from_a_fits_header(tmp_path, cards, level):
    cube = CUBE.copy()
    cube[:, 3, 3] = level
    unit = fits.PrimaryHDU(cube)
    unit.header.update(cards)
    unit.writeto(tmp_path / "a.fits")
    assert_array_equal(read(tmp_path / "a.fits").frames, np.where(cube == level, np.nan, cube))
    assert_array_equal(read(tmp_path / "a.fits", saturation="off").frames, cube)


def test_a_full_scale_that_no_header_gives_is_pointed_out():
    assert "Many values are 1023" in read(np.minimum(CUBE, 1023)).notes[0]
    assert not read(CUBE).notes


def test_overscan_is_cropped_unless_the_file_is_trimmed_already(tmp_path):
    write_folder(tmp_path, [{"TRIMSEC": "[3:11,1:10]"}] * 6)
    recording = read(tmp_path)
    assert_array_equal(recording.frames, CUBE[:, :, 2:11])
    assert recording.origin == (0, 0, 2)
    assert "beyond TRIMSEC" in read(tmp_path, crop="0:9,0:5").notes[-1]
    fits.writeto(tmp_path / "cube.fts", CUBE, fits.Header({"TRIMSEC": "[3:14,1:10]"}))
    assert_array_equal(read(tmp_path / "cube.fts").frames, CUBE)


def test_i_and_q_on_a_last_axis():
    pairs = CUBE[..., :2].astype(np.int16)
    expected = pairs[..., 0] + 1j * pairs[..., 1]
    with pytest.raises(InputError, match="--axes frame,cell,iq"):
        read(pairs)
    assert_array_equal(read(pairs, axes="frame,cell,iq").frames, expected)
    assert_array_equal(read(pairs, (64,)).frames, expected)
    assert_array_equal(read(pairs[:, 0], axes="frame,iq").frames, expected[:, :1])


@pytest.mark.parametrize("shape", [(-1,), (-1, 1), (1, -1)])
def test_a_single_range_gate(shape):
    assert_array_equal(read(CUBE.reshape(shape), frames="5:99").frames, CUBE.reshape(-1, 1)[5:100])


def test_ser_with_the_flag_reversed_and_its_times(tmp_path):
    header = b"LUCAM-RECORDER" + struct.pack("<7i", 0, 0, 1, 12, 10, 12, 6) + bytes(136)
    cube = CUBE.astype("<u2")
    cube[2, 2, 2] = 4095
    ticks = 6 * 10**17 + 10**6 * np.array([0, 1, 2, 5, 6, 7], "<i8")
    (tmp_path / "a.ser").write_bytes(header + cube.tobytes() + ticks.tobytes())
    recording = read(tmp_path / "a.ser")
    assert_array_equal(recording.frames, np.where(cube == 4095, np.nan, cube))
    assert_allclose(recording.times, [0, 0.1, 0.2, 0.5, 0.6, 0.7])


def test_a_matlab_string_object_is_passed_over(tmp_path):
    def element(kind, data):
        return struct.pack("<2I", kind, len(data)) + data + bytes(-len(data) % 8)

    def flags(kind):
        return element(6, struct.pack("<2I", kind, 0))

    numbers = flags(13) + element(5, struct.pack("<2i", 6, 1)) + element(1, b"") + element(6, bytes(24))
    names = b"".join(element(1, text) for text in (b"note", b"MCOS", b"string"))
    scipy.io.savemat(tmp_path / "a.mat", {"video": CUBE})
    with (tmp_path / "a.mat").open("ab") as file:
        file.write(element(14, flags(17) + names + element(14, numbers)))
    assert_array_equal(read(tmp_path / "a.mat", (10, 12)).frames, CUBE)


def test_a_video_is_refused_with_the_command_that_makes_frames(tmp_path):
    (tmp_path / "a.MP4").write_bytes(b"")
    with pytest.raises(InputError, match="ffmpeg -i"):
        read(tmp_path / "a.MP4")


BINS = ",".join(f"bin{cell}" for cell in range(8))
RANGES = ",".join(f"{0.5 + 0.25 * cell}" for cell in range(8))


@pytest.mark.parametrize(
    ("header", "label"),
    [
        (f"time_s,{BINS}", "{time},"),
        (f"Frame No,Time (s),{BINS}", "1{frame},{time},"),
        (f"elapsed,{BINS}", "{rising},"),
        (f"Timestamp,{BINS}", "2024-03-01 10:00:0{frame},"),
        (f"time,{RANGES}", "{frame},"),
        (f",{RANGES}", "{frame},"),
        (RANGES, ""),
        (f"time,{BINS}", "n/a,"),
        ("", "{time},"),
        (BINS.replace("bin", "t"), ""),
    ],
)
def test_labels_of_frames_and_of_cells_are_not_values(tmp_path, header, label):
    lines = [
        label.format(frame=frame, time=100 + frame / 10, rising=frame**2) + ",".join(map(str, row))
        for frame, row in enumerate(PROFILES)
    ]
    (tmp_path / "a.csv").write_text("\n".join([header, *lines]))
    assert_allclose(read(tmp_path / "a.csv").frames, PROFILES, atol=1e-6)


def test_a_column_that_merely_rises_is_asked_about(tmp_path):
    values = np.c_[np.arange(9) ** 2, PROFILES]
    np.savetxt(tmp_path / "scans.csv", values)
    with pytest.raises(InputError, match=r"--variable(.|\n)*scans  9 x 8"):
        read(tmp_path / "scans.csv")
    assert_allclose(read(tmp_path / "scans.csv", variable="all").frames, values, atol=1e-6)
    assert_array_equal(read(tmp_path / "scans.csv", variable="scans", times="column 1").times, values[:, 0])


MINUTES = np.array([0, 1, 2, 10, 11, 12])


@pytest.mark.parametrize(
    "cards",
    [
        lambda minute: {"DATE-OBS": f"2023-02-25T01:{minute:02}:00"},
        lambda minute: {"DATE-OBS": "2023-02-25", "TIME-OBS": f"01:{minute:02}:00.0"},
        lambda minute: {"DATE-OBS": "2023-02-25", "MJD-OBS": 60000 + minute / 1440},
        lambda minute: {"DATE-OBS": "2023-02-25T01:00:00", "EXPTIME": 120.0 * minute},
    ],
)
def test_fits_times_are_found_unasked(tmp_path, cards):
    write_folder(tmp_path, map(cards, MINUTES))
    assert_allclose(read(tmp_path, frames="1:5").times, 60 * (MINUTES[1:] - 1), atol=1e-3)
    assert read(tmp_path, times="none").times is None


def test_times_out_of_order_are_left_out_with_a_warning_or_refused_if_asked_for(tmp_path):
    write_folder(tmp_path, [{"MJD-OBS": 60000.0 + day} for day in (0, 1, 3, 2, 4, 5)])
    assert "frame 3 is no later" in read(tmp_path).notes[-1]
    assert read(tmp_path).times is None
    with pytest.raises(InputError, match="frame 3 is no later"):
        read(tmp_path, times="mjd-obs")


@pytest.mark.parametrize("text", ["{minute}", "{frame},{minute}", "f{frame}.png;{minute},0"])
def test_times_from_a_table(tmp_path, text):
    lines = [text.format(frame=frame, minute=minute) for frame, minute in enumerate(MINUTES)]
    (tmp_path / "t.csv").write_text("\n".join(["file;Time (min)"] * (";" in text) + lines))
    assert_array_equal(read(CUBE, times=str(tmp_path / "t.csv"), frames="2:5").times, MINUTES[2:])
    with pytest.raises(InputError, match="each of the 5 frames, and holds 6"):
        read(CUBE[:5], times=str(tmp_path / "t.csv"))


def test_times_from_a_variable_or_a_column(tmp_path):
    np.savez(tmp_path / "a.npz", frames=CUBE, clock=MINUTES)
    assert_array_equal(read(tmp_path / "a.npz", times="clock").times, MINUTES)
    with pytest.raises(InputError, match="did you mean 'clock'"):
        read(tmp_path / "a.npz", times="clok")
    columns = [fits.Column("TIME", "D", array=MINUTES), fits.Column("FLUX", "120E", dim="(12,10)", array=CUBE)]
    fits.BinTableHDU.from_columns(columns).writeto(tmp_path / "a.fits")
    assert_array_equal(read(tmp_path / "a.fits").times, MINUTES)
