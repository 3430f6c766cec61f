"""MAT, HDF5 and TDMS: files of named arrays, each written by the format's own library."""

import struct

import h5py
import numpy as np
import pytest
from nptdms import ChannelObject, TdmsWriter
from scipy.io import savemat

from spectrad.errors import InputError
from tests.recordings.reading import read, said

SAMPLES = np.random.default_rng(0).normal(size=(600, 3))
X, Y, Z = SAMPLES.T
TIME = np.arange(600) / 50


def save_mat5(path, variables):
    savemat(path, variables, do_compression=True)


def save_hdf5(path, variables):
    def store(group, variables):
        for name, value in variables.items():
            if isinstance(value, dict):
                store(group.create_group(name), value)
            else:
                group[name] = value

    with h5py.File(path, "w") as file:
        store(file, variables)


def save_mat73(path, variables):
    """As MATLAB lays it out: a header before the HDF5, matrices transposed, text as 16-bit numbers."""

    def store(group, name, value):
        if isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            for key, part in value.items():
                store(item, key, part)
        elif isinstance(value, list):
            cells = [store(group.file.require_group("#refs#"), f"{name}{k}", x) for k, x in enumerate(value)]
            item, kind = (
                group.create_dataset(name, data=[[c.ref] for c in cells], dtype=h5py.ref_dtype),
                "cell",
            )
        elif isinstance(value, str):
            item, kind = group.create_dataset(name, data=np.array([[ord(c)] for c in value], "u2")), "char"
        else:
            data = np.atleast_2d(value).T
            data = (
                np.rec.fromarrays([data.real, data.imag], names="real,imag")
                if data.dtype.kind == "c"
                else data
            )
            item, kind = group.create_dataset(name, data=data, compression="gzip"), "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            store(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.fixture(params=[save_mat5, save_mat73, save_hdf5], ids=["MAT 5", "MAT 7.3", "HDF5"])
def stored(request, tmp_path):
    def write(**variables):
        request.param(tmp_path / "a.mat", variables)
        return tmp_path / "a.mat"

    return write


@pytest.mark.parametrize("data", [SAMPLES, SAMPLES.T, SAMPLES * (1 + 2j)], ids=["tall", "wide", "complex"])
def test_a_matrix_with_its_rate_names_and_unit(stored, any_chunk_size, data):
    recording, samples = read(stored(data=data, Fs=50, rpm=1500, labels=["a", "b", "c"], units="g"))
    assert (recording.channels, recording.rate, recording.units) == (("a", "b", "c"), 50, ("g",) * 3)
    assert np.array_equal(samples, data if len(data) == 600 else data.T)


@pytest.mark.parametrize(
    "variables",
    [
        {"run": {"x": X, "y": Y, "sample_rate": 50}},
        {"x": X, "y": Y, "meta": {"dt": 0.02}},
        {"t": TIME, "x": X, "y": Y},
    ],
    ids=["struct", "settings", "time vector"],
)
def test_vectors_of_one_length_are_channels(stored, variables):
    path = stored(**variables, gains=np.ones(4))
    recording, samples = read(path)
    assert recording.rate == 50
    assert np.array_equal(samples, SAMPLES[:, :2])
    assert "not used, unless named with --columns: gains (4" in said(recording)
    for columns in (["y"], ["1"]):
        recording, samples = read(path, columns=columns)
        assert recording.rate == 50
        assert np.array_equal(samples[:, 0], Y)


def test_a_matrixs_own_time_column_gives_the_rate_and_the_gaps(stored):
    recording, samples = read(stored(log=np.delete(np.c_[TIME, X], [70, 71], axis=0)))
    assert (recording.channels, recording.rate) == (("log[1]",), 50)
    assert np.flatnonzero(samples[:, 0] != X).tolist() == [70, 71]


def test_where_no_choice_is_plain_the_candidates_are_listed(stored):
    path = stored(before={"x": SAMPLES, "fs": 10}, after={"x": SAMPLES[:500], "fs": 20})
    with pytest.raises(InputError, match=r"before/x \(600 × 3 at 10 Hz\), after/x .*--columns 'before/x'"):
        read(path)
    recording, samples = read(path, columns=["after/x[2]", "after/x[0]"])
    assert recording.rate == 20
    assert np.array_equal(samples, SAMPLES[:500, [2, 0]])
    for columns, cause in [
        (["x"], "could be any of"),
        (["before/x", "after/x"], "differ in length"),
        (["after/x", "after/x[1]"], "twice"),
        (["z"], "there is no 'z'; the file holds before/x"),
    ]:
        with pytest.raises(InputError, match=cause):
            read(path, columns=columns)


def test_two_rates_that_disagree_are_not_guessed_between(stored):
    with pytest.raises(InputError, match="--rate"):
        read(stored(x=X, fs=50, rate=7))


def test_a_file_of_scalars_is_refused(stored):
    with pytest.raises(InputError, match="no vector or matrix"):
        read(stored(fs=50, note="nothing"))


def test_a_mat_file_that_would_crash_scipy_is_refused(tmp_path):
    savemat(path := tmp_path / "a.mat", {"x": X})
    doubles = struct.pack("<II", 9, X.nbytes)
    path.write_bytes(path.read_bytes().replace(doubles, struct.pack("<II", 0, X.nbytes)))
    with pytest.raises(InputError, match="damaged"):
        read(path, rate=1)


def test_hdf5_attributes_give_the_step_unit_scale_and_missing_values(tmp_path, any_chunk_size):
    counts = (1000 * X).astype("i2")
    counts[9] = -32768
    with h5py.File(tmp_path / "a.h5", "w") as file:
        dataset = file.create_dataset("daq/v", data=counts, chunks=(64,), compression="gzip")
        dataset.attrs.update(
            Xspacing=4, Xunits="ms", units="V", scale_factor=0.5, add_offset=1, _FillValue=-32768
        )
    recording, samples = read(tmp_path / "a.h5")
    assert (recording.channels, recording.rate, recording.units) == (("daq/v",), 250, ("V",))
    assert np.array_equal(samples[:, 0], np.where(counts == -32768, np.nan, counts / 2 + 1), equal_nan=True)


def test_the_fields_of_an_hdf5_table_are_columns(tmp_path):
    save_hdf5(tmp_path / "a.h5", {"log": np.rec.fromarrays([TIME, X, Y], names="time,x,y")})
    recording, samples = read(tmp_path / "a.h5")
    assert (recording.channels, recording.rate) == (("log/x", "log/y"), 50)
    assert np.array_equal(samples, SAMPLES[:, :2])


def test_nothing_is_read_from_another_file(tmp_path):
    save_hdf5(tmp_path / "other.h5", {"x": X})
    X.tofile(tmp_path / "other.bin")
    layout = h5py.VirtualLayout(X.shape, X.dtype)
    layout[:] = h5py.VirtualSource(tmp_path / "other.h5", "x", X.shape)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["link"] = h5py.ExternalLink(tmp_path / "other.h5", "x")
        file["soft"] = h5py.SoftLink("/link")
        file.create_virtual_dataset("virtual", layout)
        file.create_dataset("raw", X.shape, X.dtype, external=str(tmp_path / "other.bin"))
    with pytest.raises(InputError, match="not followed: link, raw, virtual"):
        read(tmp_path / "a.h5", rate=1)


def save_tdms(path, groups, **properties):
    with TdmsWriter(path) as writer:
        for part in (slice(0, 300), slice(300, None)):
            writer.write_segment(
                [
                    ChannelObject(group, name, values[part], properties)
                    for group, channels in groups.items()
                    for name, values in channels.items()
                ]
            )
    return path


def test_tdms_waveforms_with_their_scaling(tmp_path, any_chunk_size, monkeypatch):
    monkeypatch.setattr("spectrad.recordings.formats.tdms._READ_VALUES", 140)
    counts = (1000 * SAMPLES[:, :2]).astype("i2")
    scaling = {"Scale_Type": "Linear", "Linear_Slope": 0.25, "Linear_Y_Intercept": 3.0}
    path = save_tdms(
        tmp_path / "a.tdms",
        {"Run 1": {"Dev1/ai0": counts[:, 0], "Dev1/ai1": counts[:, 1]}},
        wf_increment=1 / 25_600,
        unit_string="g",
        NI_Number_Of_Scales=1,
        **{f"NI_Scale[0]_{key}": value for key, value in scaling.items()},
    )
    recording, samples = read(path)
    assert (recording.channels, recording.rate, recording.units) == (
        ("Dev1/ai0", "Dev1/ai1"),
        25_600,
        ("g", "g"),
    )
    assert np.array_equal(samples, counts / 4 + 3)


def test_a_tdms_scaling_that_cannot_be_applied_is_said(tmp_path, capfd):
    scaling = {"NI_Number_Of_Scales": 1, "NI_Scale[0]_Scale_Type": "Novel"}
    assert "Novel" in said(read(save_tdms(tmp_path / "a.tdms", {"g": {"x": X}}, **scaling), rate=1)[0])
    assert not capfd.readouterr().err


def test_tdms_groups_and_a_channel_of_dates(tmp_path):
    dates = np.datetime64("2024-03-01") + np.arange(600) * np.timedelta64(20_000, "us")
    path = save_tdms(tmp_path / "a.tdms", {"A": {"when": dates, "x": X}, "B": {"x": Y}})
    with pytest.raises(InputError, match=r"A/x.*B/x"):
        read(path)
    recording, samples = read(path, columns=["A/x"])
    assert recording.rate == 50
    assert np.array_equal(samples[:, 0], X)


def test_an_unfinished_tdms_file_gives_what_every_channel_has(tmp_path):
    path = save_tdms(tmp_path / "a.tdms", {"g": {"x": X, "y": Y}}, wf_increment=0.02)
    path.write_bytes(path.read_bytes()[:-800])
    recording, samples = read(path)
    assert np.array_equal(samples, SAMPLES[:500, :2])
    assert "cut short" in said(recording)
