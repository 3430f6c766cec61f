"""EDF, BDF, miniSEED, SigMF and FLAC, each written by the format's own library."""

import json
import subprocess
import sys

import edfio
import numpy as np
import pytest
import sigmf
import soundfile
from pymseed import MS3TraceList

from spectrad.errors import InputError
from spectrad.recordings.formats import FORMATS
from tests.recordings.reading import read, said
from tests.recordings.test_arrays import save_hdf5, save_mat5, save_tdms

COUNTS = np.random.default_rng(0).integers(-3000, 3000, (1000, 2), np.int32)


def save_edf(path):
    is_bdf = path.suffix == ".bdf"
    file, signal = (edfio.Bdf, edfio.BdfSignal) if is_bdf else (edfio.Edf, edfio.EdfSignal)
    signals = [
        signal(COUNTS[:100, 0] / 10, 10, label="Resp"),
        *(signal(COUNTS[:, k] / 10, 100, label=f"O{k + 1}", physical_dimension="uV") for k in (0, 1)),
        signal(COUNTS[:, 0] % 2.0, 100, label="Status"),
    ]
    file(signals, annotations=[edfio.EdfAnnotation(1, None, "eyes closed")]).write(path)
    return path


@pytest.mark.parametrize(("name", "bits"), [("a.edf", 16), ("a.bdf", 24)])
def test_edf_gives_the_largest_set_of_one_rate_in_physical_units(tmp_path, any_chunk_size, name, bits):
    path = save_edf(tmp_path / name).rename(tmp_path / "no suffix")
    recording, samples = read(path)
    assert (recording.channels, recording.rate, recording.units) == (("O1", "O2"), 100, ("uV", "uV"))
    assert samples == pytest.approx(COUNTS / 10, abs=600 / 2**bits)
    assert "Resp (100 at 10 Hz)" in said(recording)
    assert read(path, columns=["resp"])[0].rate == read(path, columns=["0"])[0].rate == 10
    with pytest.raises(InputError, match="differ in length or in rate"):
        read(path, columns=["O1", "Resp"])


@pytest.mark.parametrize("name", ["a.edf", "a.bdf"])
def test_a_discontinuous_edf_has_its_gap(tmp_path, any_chunk_size, name):
    path = save_edf(tmp_path / name)
    whole, content = read(path)[1], path.read_bytes()
    header = int(content[184:192])
    record = (len(content) - header) // 10
    start = content[:header].replace(b"DF+C", b"DF+D").replace(b"10      1  ", b"8       1  ")
    path.write_bytes(start + content[header : header + 3 * record] + content[header + 5 * record :])
    whole[300:500] = np.nan
    recording, samples = read(path)
    assert np.array_equal(samples, whole, equal_nan=True)
    assert "cut short" not in said(recording)


def save_mseed(path, parts=((0, 0, 1000), (1, 0, 1000)), version=2):
    """Each part is a channel, and the range of its frames."""
    for channel, start, stop in parts:
        traces = MS3TraceList()
        source, values = f"FDSN:XX_TEST__H_H_{'EN'[channel]}", COUNTS[start:stop, channel].tolist()
        traces.add_data(source, values, "i", 100, starttime=1_700_000_000 * 10**9 + start * 10**7)
        traces.to_file(path, max_record_length=512, format_version=version)
    return path


@pytest.mark.parametrize("version", [2, 3])
def test_miniseed_is_put_in_order_and_aligned(tmp_path, any_chunk_size, version):
    parts = [(0, 600, 1000), (1, 20, 1000), (0, 0, 500), (1, 100, 300)]
    path = save_mseed(tmp_path / "XX.TEST.2023.318", parts, version)
    recording, samples = read(path)
    expected = COUNTS.astype(float)
    expected[500:600] = np.nan
    assert (recording.channels, recording.rate) == (("XX.TEST..HHE", "XX.TEST..HHN"), 100)
    assert np.array_equal(samples, expected[20:], equal_nan=True)
    assert np.array_equal(read(path, columns=["HHN"])[1][:, 0], COUNTS[20:, 1])


def save_sigmf(path, dtype="<i2", datatype="ci16_le", captures=({},)):
    COUNTS.astype(dtype).tofile(path.with_suffix(".sigmf-data"))
    settings = {"core:datatype": datatype, "core:sample_rate": 1000}
    file = sigmf.SigMFFile(data_file=path.with_suffix(".sigmf-data"), global_info=settings)
    for capture in captures:
        file.add_capture(capture.get("core:sample_start", 0), {"core:frequency": 433.92e6} | capture)
    file.tofile(path)
    return path


@pytest.mark.parametrize(
    ("datatype", "dtype"), [("ci16_le", "<i2"), ("cu8", "u1"), ("cf32_be", ">f4"), ("rf64_le", "<f8")]
)
def test_sigmf_gives_what_its_library_reads(tmp_path, any_chunk_size, datatype, dtype):
    path = save_sigmf(tmp_path / "a.sigmf-meta", dtype, datatype)
    original = sigmf.fromfile(path)
    original.archive(tmp_path / "b.sigmf")
    for name in ("a.sigmf-meta", "a.sigmf-data", "b.sigmf"):
        recording, samples = read(tmp_path / name)
        assert recording.rate == 1000
        assert np.array_equal(samples[:, 0], original.read_samples())
        assert ("offsets from 433920000 Hz" in said(recording)) == datatype.startswith("c")


@pytest.mark.parametrize(
    ("key", "first", "second"),
    [("core:global_index", 5, 505), ("core:datetime", "2024-03-01T10:00:00Z", "2024-03-01T10:00:00.5Z")],
)
def test_sigmf_captures_show_a_gap(tmp_path, key, first, second):
    captures = [{key: first}, {"core:sample_start": 400, key: second}]
    samples = read(save_sigmf(tmp_path / "a.sigmf-meta", captures=captures))[1][:, 0]
    assert np.array_equal(samples * 2**15, np.insert(COUNTS @ [1, 1j], 400, [np.nan] * 100), equal_nan=True)


def test_sigmf_opens_no_file_that_the_metadata_names(tmp_path):
    path = save_sigmf(tmp_path / "a.sigmf-meta")
    meta = json.loads(path.read_text())
    meta["global"]["core:dataset"] = path.with_suffix(".sigmf-data").rename(tmp_path / "other.bin").name
    path.write_text(json.dumps(meta))
    with pytest.raises(InputError, match="not followed"):
        read(path)


def save_flac(path, bits=16):
    soundfile.write(path, COUNTS << 32 - bits, 8000, f"PCM_{bits}")
    return path


@pytest.mark.parametrize("bits", [16, 24])
def test_flac_is_in_counts_as_wav_is(tmp_path, any_chunk_size, bits):
    recording, samples = read(save_flac(tmp_path / "a.flac", bits))
    assert (recording.channels, recording.rate) == (("left", "right"), 8000)
    assert np.array_equal(samples, COUNTS)


WRITERS = {
    "a.flac": save_flac,
    "a.mat": lambda path: save_mat5(path, {"x": COUNTS}),
    "a.h5": lambda path: save_hdf5(path, {"x": COUNTS}),
    "a.edf": save_edf,
    "a.bdf": save_edf,
    "a.tdms": lambda path: save_tdms(path, {"g": {"x": COUNTS[:, 0], "y": COUNTS[:, 1]}}),
    "a.mseed": save_mseed,
    "a.sigmf": save_sigmf,
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_is_cut_short_gets_one_line(tmp_path, capfd, name):
    WRITERS[name](path := tmp_path / name)
    content = path.read_bytes()
    for size in (3, 30, 200, len(content) // 3 + 1, len(content) // 2 + 1):
        path.write_bytes(content[:size])
        try:
            assert "cut short" in said(read(path, rate=1)[0])
        except InputError as error:
            assert "\n" not in str(error)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", ["a.flac", "a.h5", "a.edf", "a.tdms", "a.mseed"])
def test_a_missing_library_gets_a_line_that_names_the_extra(save, monkeypatch, name):
    form = next(form for form in FORMATS if name[1:] in form.suffixes.split())
    monkeypatch.delitem(sys.modules, f"spectrad.recordings.{form.module}", raising=False)
    monkeypatch.setitem(sys.modules, form.library, None)
    with pytest.raises(InputError, match=r"spectrad\[formats\]"):
        read(save(b"anything", name))


def test_help_imports_no_formats_library():
    command = [sys.executable, "-X", "importtime", "-m", "spectrad", "--help"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    imported = {line.rpartition("|")[2].strip() for line in lines}
    assert "argparse" in imported
    assert not imported & ({"numpy", *(form.library for form in FORMATS)} - {"json"})
