"""The example in examples/banknote, on generated notes."""

import numpy as np
import pytest

from examples.banknote import train as example

RANDOM = np.random.default_rng(0)
FEATURES = RANDOM.normal([1, 2, -1, 0], [3, 6, 4, 2], (300, 4)).round(4)
LABELS = ((FEATURES - [1, 2, -1, 0]) @ [1, 0.5, 0.5, 0] < 0).astype(int)
CSV = "".join(f"{','.join(map(str, row))},{label}\n" for row, label in zip(FEATURES, LABELS, strict=True))

SAVED = {
    "plain": CSV.encode(),
    "mark and CRLF": CSV.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 with tabs": CSV.replace(",", "\t").encode("utf-16"),
    "decimal commas": CSV.replace(",", ";").replace(".", ",").encode(),
    "spaces": CSV.replace(",", "  ").encode(),
    "title and header": f"Billets vérifiés\n\nvariance,skew,kurtosis,entropy,class\n{CSV},,,,\n".encode(
        "cp1252"
    ),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "notes.csv"


@pytest.mark.parametrize("form", SAVED)
def test_a_file_reads_the_same_however_it_was_saved(form, path):
    path.write_bytes(SAVED[form])
    features, labels = example.read_notes(path)
    assert np.array_equal(features, FEATURES)
    assert np.array_equal(labels, 2 * LABELS - 1)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (CSV + "1,2,3,1\n", "line 301"),
        (CSV + "1,2,3,4,2\n", "line 301"),
        (CSV + "1,2,,4,1\n", "line 301"),
        ("1,?,3,4,1\n" + CSV, "line 1:"),
        ("1,2,3,4,1\n", "at least 30"),
        ("PK\3\4\0\0", "Unpack it"),
        pytest.param("x" * 200_000 + ",1\n" + CSV, "line 1:", id="endless cell"),
    ],
    ids=lambda value: value[-12:],
)
def test_a_bad_file_is_refused_with_the_place(text, said, path):
    path.write_text(text)
    with pytest.raises(example.DataError, match=said):
        example.read_notes(path)


def test_an_agents_loss_is_the_papers():
    loss = example.agent(np.array([[1.0, 0, 0, 0], [-1.0, 0, 0, 0]]), np.array([1.0, -1.0]))
    # The network gives 2 · 3 and 1 · -4, and the squares of the weights add up to 30.
    assert loss(np.array([2.0, -1, 0, 0, 0, 0, 0, 0]), np.array([3.0, -4])) == (25 + 9 + 30) / 20


def test_without_a_path_it_says_where_the_data_are(capsys):
    with pytest.raises(SystemExit, match="2"):
        example.main([])
    assert "doi.org/10.24432/C55P57" in capsys.readouterr().err


@pytest.mark.slow
def test_ten_agents_learn_to_tell_the_notes_apart(path, capsys):
    path.write_text(CSV)
    assert example.main([str(path)]) == 0
    accuracy = capsys.readouterr().out.rpartition("Validation accuracy: ")[2]
    assert float(accuracy.strip("%\n")) >= 90
