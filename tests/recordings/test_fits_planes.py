"""What FITS files say of themselves: frame types, mask and variance planes, the WCS and the time."""

import numpy as np
import pandas as pd
import pytest
from astropy import wcs
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

from tbdrun.recordings.formats.reading import read_recording
from tbdrun.scenario.recording import RecordingSpec
from tests.recordings.nights import Night

NOISE = np.float32(np.random.default_rng(0).normal(size=(5, 12, 14)))


def test_calibration_frames_in_the_folder_are_left_out(tmp_path):
    for number, kind in enumerate(["Light Frame", "Dark Frame", "object", "BIAS", "Flat Field"]):
        fits.writeto(tmp_path / f"{number}.fits", NOISE[number], fits.Header({"IMAGETYP": kind}))
    found = read_recording(tmp_path, RecordingSpec())
    assert_array_equal(found.frames, NOISE[[0, 2]])
    assert any("1 of type 'Dark Frame'" in note for note in found.notes)


@pytest.mark.parametrize(
    ("name", "usual", "bad"), [("DQ", 0, 4), ("VARIANCE", 1, 9), ("ERR", 1, np.nan), ("WHT", 1, 0)]
)
def test_a_plane_masks_the_science_image(tmp_path, name, usual, bad):
    plane = np.full(NOISE.shape[1:], usual, np.int16 if name == "DQ" else np.float32)
    plane[3, 4] = bad
    for number, frame in enumerate(NOISE):
        planes = [fits.ImageHDU(frame, name="SCI"), fits.ImageHDU(plane, name=name)]
        fits.HDUList([fits.PrimaryHDU(), *planes]).writeto(tmp_path / f"{number}.fits")
    assert_array_equal(read_recording(tmp_path, RecordingSpec()).frames, np.where(plane == usual, NOISE, np.nan))


def system(night, number):
    """Return a frame's WCS, whose reference point is the centre of the sky."""
    centre = night.on_detector(0)[number]
    angle = np.radians(night.degrees[number])
    found = wcs.WCS(naxis=2)
    found.wcs.ctype, found.wcs.crval = ["RA---TAN", "DEC--TAN"], [150, 40]
    found.wcs.crpix = [centre.real + 1, centre.imag + 1]
    found.wcs.cd = np.diag([-1, 1]) @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]] / 3600
    return found


@pytest.mark.parametrize("solved", [range(10), pytest.param([0], marks=pytest.mark.long)], ids=["each", "first"])
def test_positions_are_given_on_the_sky_at_the_middle_of_the_exposure(tmp_path, solved):
    night = Night(10, 40, degrees=np.repeat([0, 180], [6, 4]), drift=0.4 * np.arange(10))
    for number, frame in enumerate(night.frames()):
        header = system(night, number).to_header() if number in solved else fits.Header()
        header.update({"DATE-OBS": f"2020-03-01T04:{number:02}:00", "EXPTIME": 30})
        fits.writeto(tmp_path / f"{number}.fits", frame, header)
    tables, _ = night.surveyed(tmp_path, recording__crop="4:91,6:95")
    rows = night.held(tables)
    assert len(rows) >= 8
    true = night.on_sky[rows["frame"]]
    assert_allclose(3600 * (150 - rows["ra"]) * np.cos(np.radians(40)), true.real, atol=0.15)
    assert_allclose(3600 * (rows["dec"] - 40), true.imag, atol=0.15)
    assert_array_equal(rows["utc"], pd.Timestamp("2020-03-01T04:00:15Z") + pd.to_timedelta(rows["frame"], "min"))
