import numpy as np
import pytest
from writers import BINARY, TEXT, plane

from pecem_fenicsx.io.fields import read_field
from pecem_fenicsx.support.errors import InputError


@pytest.mark.parametrize("kind", sorted((TEXT | BINARY).keys() - {"eclipse"}))
@pytest.mark.filterwarnings("ignore:.*each line is taken for a row")
def test_negative_values_need_signed(tmp_path, kind):
    field, path = np.random.default_rng(0).uniform(-9, 9, (2, 5, 6)), tmp_path / "k.dat"
    options = (TEXT | BINARY)[kind](path, field) or {}
    found = read_field(path, signed=True, **options)
    assert np.allclose(found, field if found.ndim == 3 else plane(field), rtol=1e-7, atol=0)
    with pytest.raises(InputError, match="signed=True"):
        read_field(path, **options)


def test_signed_values_are_still_finite_and_labels_may_become_negative(tmp_path):
    (path := tmp_path / "k.txt").write_text("-1 2\nnan 2\n")
    with pytest.raises(InputError, match="not a finite number"):
        read_field(path, signed=True)
    path.write_text("1 0\n0 1\n")
    assert read_field(path, values=(-3, 2), signed=True).tolist() == [[2, -3], [-3, 2]]


@pytest.mark.parametrize(
    "text",
    [
        "0.5000-120 0.2000E+01\n.3+101 4\n",
        "5.0-121,2\n0.3+101,4\n",
        "0,5-120;2\n0,3+101;4\n",
        '"0.5-120" "2"\n"0.3+101" "4"\n',
        "2 2 1\n1\nk\n0.5-120\n2\n0.3+101\n4\n",
        "INTERNAL 1 (2E10.4)\n0.5000-1200.2000E+01\n0.3000+1010.4000E+01\n",
        "PERMX\n1*0.5-120 2 0.3+101 4 /\n",
    ],
)
def test_fortran_drops_the_e_of_a_long_exponent(tmp_path, text):
    (path := tmp_path / "k.txt").write_text(text)
    assert read_field(path, shape=(2, 2)).tolist() == [[5e-121, 2], [3e100, 4]]


@pytest.mark.parametrize("word", ["10-120", "1.5-12", "12.5-120", "1.5-120.5"])
def test_a_range_or_two_touching_values_are_no_exponent(tmp_path, word):
    (path := tmp_path / "k.txt").write_text(f"1 2\n3 {word}\n")
    with pytest.raises(InputError, match="line 2, column 2"):
        read_field(path, shape=(2, 2))
