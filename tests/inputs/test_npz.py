import io
import zipfile

import numpy as np
import pytest

from sb3_vac.inputs.limits import read_npz


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data.npz"


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_reads_what_numpy_writes(path, save):
    arrays = {
        "a": np.eye(3, 2, order="F"),
        "b/c": np.array(True),
        "d": np.empty((0, 9)),
        "e": np.array(["é"]),
    }
    save(path, **arrays)
    np.testing.assert_equal(read_npz(path), arrays)


def test_refuses_pickles(path):
    np.savez(path, info=np.array([{}]))
    with pytest.raises(ValueError, match="Object arrays cannot be loaded"):
        read_npz(path)


def test_refuses_a_large_file_before_unpacking_it(path, monkeypatch):
    np.savez_compressed(path, a=np.zeros(1000), b=np.zeros(1000))
    monkeypatch.delattr(zipfile.ZipFile, "open")
    with pytest.raises(ValueError, match="past the limit of 10,000"):
        read_npz(path, max_bytes=10_000)


@pytest.mark.parametrize(
    "write", [np.lib.format.write_array_header_1_0, np.lib.format.write_array_header_2_0]
)
@pytest.mark.parametrize(("descr", "shape"), [("<f8", (10**6, 10**6)), ("<f8", (-1,)), ("<f8", (0, 10**30))])
def test_refuses_a_header_that_declares_more_than_is_there(path, write, descr, shape):
    with zipfile.ZipFile(path, "w") as archive, archive.open("a.npy", "w") as member:
        write(member, {"descr": descr, "shape": shape, "fortran_order": False})
    with pytest.raises(ValueError, match=r"data\.npz"):
        read_npz(path)


@pytest.mark.parametrize(
    ("name", "compression", "message"),
    [("a.txt", zipfile.ZIP_STORED, "not an array"), ("a.npy", zipfile.ZIP_BZIP2, "compression")],
)
def test_refuses_other_archives(path, name, compression, message):
    with zipfile.ZipFile(path, "w", compression) as archive:
        archive.writestr(name, "text")
    with pytest.raises(ValueError, match=message):
        read_npz(path)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_damage_never_gives_wrong_numbers_or_another_error(path, save):
    buffer = io.BytesIO()
    save(buffer, a=np.arange(5))
    whole, refused = buffer.getvalue(), 0
    for i in range(len(whole)):
        for damaged in (whole[:i], whole[:i] + bytes([whole[i] ^ 0x55]) + whole[i + 1 :]):
            path.write_bytes(damaged)
            try:
                assert read_npz(path)["a"].tolist() == [0, 1, 2, 3, 4]
            except ValueError as error:
                assert path.name in str(error)
                refused += 1
    assert refused > len(whole)
