"""Every format gives back the frames that were written, and every faulty file a clear refusal."""

import io
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_array_equal
from PIL import Image

from tbdrun.errors import InputError
from tbdrun.recordings.formats.reading import read_recording
from tbdrun.scenario.recording import RecordingSpec

h5py = pytest.importorskip("h5py")
fits = pytest.importorskip("astropy.io.fits")
tifffile = pytest.importorskip("tifffile")

CUBE = np.random.default_rng(0).integers(1, 250, (12, 20, 30)).astype(np.uint8)
CELLS = CUBE.shape[1:]


def read(path, cells=CELLS, **options):
    return read_recording(Path(path), RecordingSpec(**options), cells).frames


def write_hdf5(path, **datasets):
    with h5py.File(path, "w") as file:
        for name, values in datasets.items():
            file[f"run/{name}"] = values


def write_mat73(path, fill):
    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def write_struct73(file):
    references = [file.create_dataset(f"#refs#/{k}", data=frame.T).ref for k, frame in enumerate(CUBE)]
    file.create_dataset("scan/image", data=np.array(references)[:, None], dtype=h5py.ref_dtype)


def write_struct(path):
    scans = np.empty((1, len(CUBE)), [("time", object), ("image", object)])
    for number, frame in enumerate(CUBE):
        scans[0, number] = (number, frame)
    scipy.io.savemat(path, {"scan": scans, "note": "text"})


def write_lzw(path):
    pages = [Image.fromarray(frame) for frame in CUBE]
    pages[0].save(path, save_all=True, append_images=pages[1:], compression="tiff_lzw")


WRITERS = {
    "big-endian.npy": lambda path: np.save(path, CUBE.astype(">f8")),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(CUBE)),
    "generated.npz": lambda path: np.savez(path, frames=CUBE, signal=CUBE * 0, x=np.zeros(12)),
    "frames-last.mat": lambda path: scipy.io.savemat(path, {"video": CUBE.transpose(1, 2, 0), "rate": 3}),
    "struct.mat": write_struct,
    "v73.mat": lambda path: write_mat73(path, lambda file: file.update(video=CUBE.transpose(1, 2, 0).T)),
    "struct73.mat": lambda path: write_mat73(path, write_struct73),
    "nested.h5": lambda path: write_hdf5(path, video=CUBE[:, None], time=np.arange(12)),
    "stack.tif": lambda path: tifffile.imwrite(path, CUBE.astype(">u2")),
    "lzw.tif": write_lzw,
    "colour.tif": lambda path: tifffile.imwrite(path, np.stack([CUBE - 1, CUBE, CUBE + 1], axis=-1)),
    "unsigned.fits": lambda path: fits.writeto(path, CUBE.astype(np.uint16)),
    "zipped.fits.gz": lambda path: fits.writeto(path, CUBE),
    "tiled.fits.fz": lambda path: fits.CompImageHDU(CUBE.astype(np.int16)).writeto(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_frames_and_any_part_of_them(tmp_path, name):
    WRITERS[name](tmp_path / name)
    assert_array_equal(read(tmp_path / name), CUBE)
    assert_array_equal(read(tmp_path / name, frames="2:5", crop="1:8,10:29"), CUBE[2:6, 1:9, 10:])


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("share", [0, 0.55])
def test_a_truncated_file_is_refused(tmp_path, name, share):
    path = tmp_path / name
    WRITERS[name](path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match="truncated"):
        read(path)


@pytest.mark.parametrize("suffix", ["fits", "png", "bmp", "tif"])
def test_a_folder_is_read_in_natural_order_and_other_files_are_passed_over(tmp_path, suffix):
    for number, frame in enumerate(CUBE, start=1):
        path = tmp_path / f"night_{number}.{suffix}"
        fits.writeto(path, frame) if suffix == "fits" else Image.fromarray(frame).convert("RGB").save(path)
    (tmp_path / "truth.csv").write_text("frame,x,y\n")
    (tmp_path / f"._night_1.{suffix}").write_text("resource fork")
    assert_array_equal(read(tmp_path), CUBE)
    assert_array_equal(read(tmp_path / "night_?.*"), CUBE[:9])


def test_frames_of_different_sizes_are_refused(tmp_path):
    Image.fromarray(CUBE[0]).save(tmp_path / "1.png")
    Image.fromarray(CUBE[0, 1:]).save(tmp_path / "2.png")
    with pytest.raises(InputError, match=r"1.png is 20 x 30 and 2.png is 19 x 30"):
        read(tmp_path)


def test_compound_values_become_complex(tmp_path):
    values = np.zeros(CUBE.shape, [("real", "<i2"), ("imag", "<i2")])
    values["real"], values["imag"] = CUBE, CUBE[::-1]
    write_hdf5(tmp_path / "iq.h5", frame=values)
    assert_array_equal(read(tmp_path / "iq.h5"), CUBE + 1j * CUBE[::-1])


def test_matlab_v4(tmp_path):
    scipy.io.savemat(tmp_path / "old.mat", {"scans": CUBE[:, 0].T * 1.0}, format="4")
    assert_array_equal(read(tmp_path / "old.mat", (30,)), CUBE[:, 0])


@pytest.mark.parametrize(
    "options",
    [{}, {"header": False, "index": False}, {"sep": ";", "decimal": ",", "encoding": "utf-16"}, {"sep": " "}],
)
def test_a_csv_matrix_loses_its_header_and_index(tmp_path, options):
    pd.DataFrame(CUBE[0] / 8).to_csv(tmp_path / "scans.csv", **options)
    assert_array_equal(read(tmp_path / "scans.csv", (30,)), CUBE[0] / 8)


def test_an_ambiguous_variable_lists_the_candidates(tmp_path):
    write_hdf5(tmp_path / "two.h5", raw=CUBE, dark=CUBE[:5])
    with pytest.raises(InputError, match=r"run/raw  12 x 20 x 30\n  run/dark  5 x 20 x 30"):
        read(tmp_path / "two.h5")
    assert_array_equal(read(tmp_path / "two.h5", variable="dark"), CUBE[:5])


@pytest.mark.parametrize(("order", "axes"), [((1, 2, 0), "row,column,frame"), ((0, 2, 1), "frame,column,row")])
def test_ambiguous_axes_are_refused_with_the_option_that_settles_them(tmp_path, order, axes):
    np.save(tmp_path / "a.npy", CUBE.transpose(order))
    with pytest.raises(InputError, match=f"--axes {axes}  for 12 frames of 20 x 30"):
        read(tmp_path / "a.npy")
    assert_array_equal(read(tmp_path / "a.npy", axes=axes), CUBE)


def test_matlab_axes_are_never_guessed(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"video": CUBE})
    with pytest.raises(InputError, match="ambiguous"):
        read(tmp_path / "a.mat", (64, 64))


def test_the_number_of_axes_must_fit_the_sensor(tmp_path):
    np.save(tmp_path / "a.npy", CUBE)
    with pytest.raises(InputError, match="needs frame x cell"):
        read(tmp_path / "a.npy", (30,))


def test_saturated_and_masked_cells_become_nan(tmp_path):
    cube, mask = CUBE.copy(), np.zeros(CELLS, np.uint8)
    cube[3, 4, 5], mask[10, 11] = 255, 1
    np.save(tmp_path / "a.npy", cube)
    Image.fromarray(mask).save(tmp_path / "mask.png")
    expected = np.zeros(CUBE.shape, bool)
    expected[3, 4, 5] = expected[:, 10, 11] = expected[:, :2, 7:9] = True
    frames = read(tmp_path / "a.npy", mask=["0:1,7:8"], mask_file=tmp_path / "mask.png", crop="1:19,2:29")
    assert_array_equal(np.isnan(frames), expected[:, 1:, 2:])


def test_frames_with_no_finite_cell_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.full(CUBE.shape, np.inf))
    with pytest.raises(InputError, match="no usable cell"):
        read(tmp_path / "a.npy")


def test_pickles_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}]))
    np.savez(tmp_path / "a.npz", frames=np.array([{}]))
    for name in ("a.npy", "a.npz"):
        with pytest.raises(InputError, match="never loaded"):
            read(tmp_path / name)


def test_absurd_declared_sizes_are_refused(tmp_path):
    shape, header = (10**6, 10**5, 10**4), io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f4", "fortran_order": False, "shape": shape})
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("frames.npy", header.getvalue())
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("frames", shape, "f4", chunks=(1, 10, 10))
    for name in ("a.npy", "a.npz", "a.h5"):
        with pytest.raises(InputError, match="declares"):
            read(tmp_path / name)


def test_a_missing_reader_gives_the_install_command(tmp_path, monkeypatch):
    write_hdf5(tmp_path / "a.h5", frames=CUBE)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match="Run: pip install h5py"):
        read(tmp_path / "a.h5")
