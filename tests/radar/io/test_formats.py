"""Every way of saving a recording reads back as the same samples."""

import pickle
import tempfile
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import sigmf
import xarray as xr
from helpers import BEAM, SMALL, normal
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.io import savemat

from cvxpsd import read
from cvxpsd.radar.support.encoding import decode

DIMS = ("gate", "element", "pulse")


def last_axis(iq, dtype=float):
    return np.stack([iq.real, iq.imag], axis=-1).astype(dtype)


def compound(iq, real, imag):
    return np.rec.fromarrays([iq.real, iq.imag], names=[real, imag])


def npy(path, array):
    with path.open("wb") as file:
        np.save(file, array)


def npz(path, save=np.savez, **arrays):
    with path.open("wb") as file:
        save(file, **arrays)


def hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            file[f"site/scan/{name}"] = array


def mat73(path, iq):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["scan/iq"] = compound(iq.T, "real", "imag")
        file["scan/iq"].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def netcdf(path, iq, engine, **encoding):
    data = xr.Dataset({"I": (DIMS, iq.real), "Q": (DIMS, iq.imag)})
    data.transpose("pulse", "gate", "element").to_netcdf(
        path, engine=engine, encoding=dict.fromkeys("IQ", encoding)
    )


def raw(path, array, iq):
    array.tofile(path)
    return {"dtype": array.dtype.str, "shape": (-1, *iq.shape[1:])}


def turned(path, iq):
    npy(path, iq.transpose(2, 0, 1))
    return {"axes": "pulse,gate,element"}


FORMS = {
    "plain.npy": npy,
    "big-endian.NPY": lambda p, iq: npy(p, iq.astype(">c8")),
    "fortran.npy": lambda p, iq: npy(p, np.asfortranarray(iq)),
    "int16.npy": lambda p, iq: npy(p, last_axis(iq, np.int16)),
    "fields.npy": lambda p, iq: npy(p, compound(iq, "re", "im")),
    "turned.npy": turned,
    "one.npz": lambda p, iq: npz(p, np.savez_compressed, x=iq, gain=[1.0, 2.0], note="text"),
    "pair.Npz": lambda p, iq: npz(p, q=iq.imag, i=iq.real),
    "v5.mat": lambda p, iq: savemat(p, {"iq": iq}),
    "v7.MAT": lambda p, iq: savemat(
        p, {"rawRe": iq.real, "rawIm": iq.imag}, False, do_compression=True
    ),
    "struct.mat": lambda p, iq: savemat(p, {"scan": {"name": "a", "inner": {"iq": iq}}}),
    "v73.mat": mat73,
    "complex.h5": lambda p, iq: hdf5(p, iq=iq),
    "compound.hdf5": lambda p, iq: hdf5(p, iq=compound(iq, "I", "Q")),
    "pair.H5": lambda p, iq: hdf5(p, iq_real=iq.real, iq_imag=iq.imag),
    "last.h5": lambda p, iq: hdf5(p, iq=last_axis(iq, ">i4")),
    "v4.nc": lambda p, iq: netcdf(p, iq, "h5netcdf"),
    "packed.nc": lambda p, iq: netcdf(
        p, iq, "h5netcdf", dtype="i4", scale_factor=0.5, _FillValue=-(2**31)
    ),
    "classic.NC": lambda p, iq: netcdf(p, iq, "scipy"),
    "int16.bin": lambda p, iq: raw(p, last_axis(iq, ">i2"), iq),
    "complex.dat": lambda p, iq: raw(p, iq.astype(np.complex64), iq),
}


@pytest.mark.parametrize("name", FORMS)
@settings(max_examples=8)
@given(st.tuples(st.integers(1, 3), st.integers(2, 5), st.integers(4, 9)), st.integers(0, 99))
def test_round_trip(name, shape, seed):
    iq = np.random.default_rng(seed).integers(-32768, 32768, (*shape, 2)) @ (1, 1j)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, name)
        found = read(path, **FORMS[name](path, iq) or {})
    assert found.dims == DIMS
    np.testing.assert_array_equal(found, iq)


@pytest.mark.parametrize("shape", [(1, 8), (8, 1), (3, 8)])
def test_matlab_v4_and_its_vectors(tmp_path, shape):
    savemat(tmp_path / "a.mat", {"iq": normal(0, *shape)}, format="4")
    np.testing.assert_array_equal(read(tmp_path / "a.mat"), normal(0, *shape).squeeze())


@pytest.mark.parametrize("version", ["v6", "v7", "v7.3"])
def test_files_that_matlab_wrote(data, version):
    found = read(data / "containers" / f"matjl_complex_{version}.mat")
    np.testing.assert_array_equal(found, [1, -1, 1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j, 1j])


def write_sigmf(folder, samples, datatype):
    samples.tofile(folder / "a.sigmf-data")
    fields = {
        "core:datatype": datatype,
        "core:num_channels": samples.shape[1],
        "core:sample_rate": 2500,
        "core:version": "1.2.0",
    }
    handle = sigmf.SigMFFile(data_file=folder / "a.sigmf-data", global_info=fields)
    handle.add_capture(0, {"core:frequency": 1e10})
    handle.tofile(folder / "a.sigmf-meta")
    return handle


@settings(max_examples=5)
@given(st.integers(1, 4), st.integers(0, 99))
def test_sigmf_is_scaled_as_its_library_does(channels, seed):
    samples = np.random.default_rng(seed).integers(-32768, 32768, (8, channels, 2), np.int16)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_sigmf(folder, samples, "ci16_le").archive(str(folder / "b.sigmf"))
        (folder / "a.sigmf-meta").rename(folder / "a.SIGMF-META")
        for file in ("a.SIGMF-META", "a.sigmf-data", "b.sigmf"):
            found = read(folder / file)
            np.testing.assert_array_equal(found, (samples @ (1, 1j)).T.squeeze() / 32768)
            assert "prt = 0.0004" in found.attrs["radar"]


def test_cut_short_sigmf(tmp_path):
    write_sigmf(tmp_path, normal(0, 8, 2).astype(np.complex64), "cf32_le")
    (tmp_path / "a.sigmf-data").write_bytes(bytes(64))
    with pytest.raises(ValueError, match="damaged or cut short"):
        read(tmp_path / "a.sigmf-meta")


def test_netcdf_fill_values_are_holes(tmp_path):
    iq = normal(0, 1, 2, 6)
    iq[0, 1, 3] = np.nan
    netcdf(tmp_path / "a.nc", iq, "h5netcdf", _FillValue=-999.0)
    np.testing.assert_array_equal(np.isnan(read(tmp_path / "a.nc")), np.isnan(iq))


def test_metadata_follows_its_units(tmp_path):
    iq, timing = (
        last_axis(normal(0, 2, 6)),
        {"wavelength": ((), 30.0, {"units": "mm"}), "prt": 1e-3},
    )
    ranges = {"range": ("range", [1.0, 2.0], {"units": "km"})}
    xr.Dataset({"iq": (("range", "pulse", "part"), iq)} | timing, ranges).to_netcdf(
        tmp_path / "a.nc"
    )
    found = read(tmp_path / "a.nc")
    assert found["range"].values.tolist() == [1000, 2000]
    assert "wavelength = 0.03\n" in found.attrs["radar"]


def test_several_variables_are_listed_and_one_can_be_chosen(tmp_path):
    path, h, v = tmp_path / "a.h5", normal(0, 2, 6), normal(1, 2, 6)
    hdf5(path, h=h, I_v=v.real, Q_v=v.imag)
    with pytest.raises(ValueError, match=r"several.*I_v\+.*Q_v \(2, 6\).*/h \(2, 6\).*--var"):
        read(path)
    with pytest.raises(ValueError, match=r"--var must be one of.*got 'x'"):
        read(path, var="x")
    np.testing.assert_array_equal(read(path, var="/site/scan/h"), h)
    np.testing.assert_array_equal(read(path, var="I_v"), v)


def test_axes(tmp_path):
    npy(tmp_path / "a.npy", normal(0, 32, 16))
    assert read(tmp_path / "a.npy", radar=BEAM).dims == ("gate", "pulse")
    assert read(tmp_path / "a.npy", axes="pulse,gate").shape == (16, 32)
    with pytest.raises(ValueError, match=r"\(32, 16\).*16 elements.*--axes pulse,element"):
        read(tmp_path / "a.npy", radar=SMALL)
    for axes in ("pulse", "pulse,pulse", "element,plse"):
        with pytest.raises(ValueError, match="--axes must name each axis"):
            read(tmp_path / "a.npy", axes=axes)
    netcdf(tmp_path / "a.nc", normal(0, 2, 3, 4), "h5netcdf")
    with pytest.raises(ValueError, match="names its axes pulse,gate,element"):
        read(tmp_path / "a.nc", axes="gate,element,pulse")


@pytest.mark.parametrize("name", [name for name in FORMS if name[-3:] not in ("bin", "dat")])
@pytest.mark.parametrize("kept", [0, 0.05, 0.6])
def test_a_cut_short_file_is_refused(name, kept, tmp_path):
    path = tmp_path / name
    FORMS[name](path, np.rint(99 * normal(0, 3, 8, 64)))
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match=f"cannot read .*{name}"):
        read(path)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


@pytest.mark.parametrize(
    "write", [npy, lambda p, x: npz(p, iq=x), lambda p, x: p.write_bytes(pickle.dumps(x))]
)
def test_pickles_are_never_loaded(write, tmp_path):
    write(tmp_path / "a.npy", np.array([Trap()]))
    with pytest.raises(ValueError, match="pickle"):
        read(tmp_path / "a.npy")


def test_a_huge_claim_is_refused_before_allocating(tmp_path):
    shape = (10**7, 128, 1024)
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<c8", "fortran_order": False, "shape": shape}
        )
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.write(tmp_path / "a.npy", "iq.npy")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("iq", shape, np.complex64, chunks=(1, 128, 1024))
    (tmp_path / "a.mat").write_bytes(
        np.array([0, 10**6, 10**6, 1, 3], "<i4").tobytes() + b"iq\0" + bytes(64)
    )
    for name in ("a.npy", "a.npz", "a.h5", "a.mat"):
        with pytest.raises(ValueError, match=r"header claims|too large"):
            read(tmp_path / name)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "--dtype and --shape"),
        ({"dtype": "int16", "shape": "3,7"}, "holds 64 bytes.*needs 84"),
        ({"dtype": "O", "shape": "8"}, "dtype must be"),
    ],
)
def test_raw_binary_must_fit(options, message, tmp_path):
    (tmp_path / "a.bin").write_bytes(bytes(range(64)))
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "a.bin", **options)


def element(kind, data):
    return np.array([kind, len(data)], "<u4").tobytes() + data + bytes(-len(data) % 8)


def test_matlab_skips_what_is_not_an_array_of_numbers(tmp_path):
    iq, cell = normal(0, 3, 8), np.array([normal(1, 8), "text"], object)
    others = {"c": cell, "s": sparse.eye(5, dtype=complex), "t": "a note"}
    savemat(tmp_path / "a.mat", others | {"scan": others | {"iq": iq}})
    names = b"".join(element(1, text) for text in (b"when", b"MCOS", b"datetime"))
    held = element(6, bytes([13]) + bytes(7)) + element(5, np.ones(2, "<i4").tobytes())
    held = element(14, held + element(1, b"") + element(6, bytes(4)))
    with (tmp_path / "a.mat").open("ab") as file:  # an object, of MATLAB's opaque class
        file.write(element(14, element(6, bytes([17]) + bytes(7)) + names + held))
    np.testing.assert_array_equal(read(tmp_path / "a.mat"), iq)

    mat73(tmp_path / "b.mat", iq)
    with h5py.File(tmp_path / "b.mat", "a") as file:
        file["s/data"] = file["#refs#/a"] = compound(normal(1, 8), "real", "imag")
        file["s"].attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=8)
        file.create_dataset("c", (1, 1), h5py.ref_dtype).attrs["MATLAB_class"] = np.bytes_("cell")
        file["o"] = np.ones((2, 6), "u4")
        file["o"].attrs.update(MATLAB_class=np.bytes_("string"), MATLAB_object_decode=3)
    np.testing.assert_array_equal(read(tmp_path / "b.mat"), iq)
    with pytest.raises(ValueError, match=r"Not read: c, a cell.*s, a sparse matrix"):
        read(tmp_path / "b.mat", var="c")


@pytest.mark.parametrize(("dtype", "middle"), [("u1", 127.5), ("<u2", 32768), (">u2", 2048)])
def test_unsigned_samples_are_centred(tmp_path, dtype, middle):
    counts = np.rint(last_axis(10 * normal(0, 2, 64)) + middle).astype(dtype)
    wanted = (counts - float(middle)) @ (1, 1j)
    np.testing.assert_array_equal(
        read(tmp_path / "a", **raw(tmp_path / "a", counts, wanted)), wanted
    )
    hdf5(tmp_path / "a.h5", I=counts[..., 0], Q=counts[..., 1])
    np.testing.assert_array_equal(read(tmp_path / "a.h5"), wanted)
    np.savetxt(tmp_path / "a.txt", counts[0], "%d")
    with pytest.warns(UserWarning, match=f"whole numbers around {middle}"):
        read(tmp_path / "a.txt")


@pytest.mark.parametrize(
    "encoding", ["utf-8", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("text", ["time (µs);I;Q\n1;2;3\n", "1+2j\n" * 60_000 + "# München\n"])
def test_text_is_decoded(text, encoding):
    assert decode(text.encode(encoding)) == text
