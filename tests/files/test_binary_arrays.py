import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from hjprox_client.files import FileError, read_array

MATRIX = np.array([[1.5, 0, 2], [0, -3, 4]])


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", MATRIX)
    np.save("column.npy", MATRIX[:, :1])
    np.savez("one.npz", a=MATRIX)
    np.savez("two.npz", design=MATRIX, y=MATRIX[0])
    sp.save_npz("sparse.npz", sp.csr_array(MATRIX))
    scipy.io.savemat("all.mat", {"A": MATRIX, "y": MATRIX[:1].T, "k": 2, "S": sp.csc_array(MATRIX)})
    scipy.io.savemat("struct.mat", {"s": {"a": 1}})
    np.save("objects.npy", np.array([{}]))
    np.save("complex.npy", MATRIX * 1j)


@pytest.mark.parametrize(
    ("name", "variable", "expected"),
    [
        ("a.npy", None, MATRIX),
        ("column.npy", None, MATRIX[:, :1]),
        ("one.npz", None, MATRIX),
        ("two.npz", "y", MATRIX[0]),
        ("all.mat", "A", MATRIX),
        ("all.mat", "y", MATRIX[0]),
        ("all.mat", "k", np.array(2)),
    ],
)
def test_dense_arrays(name, variable, expected):
    assert read_array(name, variable=variable).tolist() == expected.tolist()


@pytest.mark.parametrize(("name", "variable"), [("sparse.npz", None), ("all.mat", "S")])
def test_a_sparse_matrix_stays_sparse(name, variable):
    assert read_array(name, variable=variable).toarray().tolist() == MATRIX.tolist()


@pytest.mark.parametrize(
    ("name", "how", "complaint"),
    [
        ("two.npz", {}, "holds design, y; say which"),
        ("two.npz", {"variable": "desing"}, "did you mean 'design'"),
        ("two.npz", {"column": "y"}, "column: doesn't apply to a .npz file"),
        ("objects.npy", {}, "plain numbers"),
        ("complex.npy", {}, "expected real numbers"),
        ("struct.mat", {}, "expected real numbers"),
        ("absent.npy", {}, "absent.npy: No such file"),
        ("book.xls", {}, "save it as one of .csv"),
    ],
)
def test_refusals_name_their_cause(name, how, complaint):
    with pytest.raises(FileError, match=complaint):
        read_array(name, **how)


@pytest.mark.parametrize("name", ["a.npy", "one.npz", "sparse.npz", "struct.mat"])
@pytest.mark.parametrize("share", [0, 0.1, 0.5, 0.9])
def test_a_file_cut_short_is_refused(tmp_path, name, share):
    content = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(content[: int(share * len(content))])
    with pytest.raises(FileError, match=name):
        read_array(name)


def test_doubles_that_matlab_stored_compactly_are_doubles(tmp_path):
    scipy.io.savemat("small.mat", {"y": np.array([[200, 100]], np.uint8)})
    content = bytearray((tmp_path / "small.mat").read_bytes())
    assert content[144] == 9  # The class uint8. MATLAB writes 6, double, over the same bytes.
    content[144] = 6
    (tmp_path / "small.mat").write_bytes(content)
    y = read_array("small.mat")
    assert (y.dtype, (y + y).tolist()) == (np.float64, [400, 200])


def test_other_matlab_classes_stay_as_they_are():
    scipy.io.savemat("kinds.mat", {"mask": [True, False], "n": np.int16([1, 2]), "z": [1j, 2]})
    assert [read_array("kinds.mat", variable=v).dtype for v in ("mask", "n")] == [bool, np.int16]
    with pytest.raises(FileError, match="expected real numbers"):
        read_array("kinds.mat", variable="z")


def test_matlab_hdf5_gets_the_way_out(tmp_path):
    (tmp_path / "new.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    with pytest.raises(FileError, match="-v7"):
        read_array("new.mat")
