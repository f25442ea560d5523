import csv

import numpy as np
import pytest

from napari_regularity.files.writers.table import write_table


def rows(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


def test_formulas_stay_text_and_numbers_stay_numbers(tmp_path):
    names = ["=1+1", "+a", "-b", "@c", " =d", "\tx", 'é, "µ"']
    write_table(tmp_path / "t.csv", {"=name": names, "h": np.full(7, -0.1, np.float32)})
    header, *body = rows(tmp_path / "t.csv")
    assert header == ["'=name", "h"]
    assert [row[0] for row in body] == [f"'{name}" for name in names[:-1]] + names[-1:]
    assert {row[1] for row in body} == {"-0.1"}


def test_missing_values_are_empty(tmp_path):
    write_table(tmp_path / "t.csv", {"a": [None, 1], "b": np.array([np.nan, 2.5])})
    assert rows(tmp_path / "t.csv")[1:] == [["", ""], ["1", "2.5"]]


def test_a_failure_keeps_the_old_table(tmp_path):
    class Broken:
        def __str__(self):
            raise OSError("No space left on device")

    write_table(tmp_path / "t.csv", {"a": [1]})
    with pytest.raises(OSError, match="No space"):
        write_table(tmp_path / "t.csv", {"a": [2, Broken()]})
    with pytest.raises(ValueError, match="equally long"):
        write_table(tmp_path / "t.csv", {"a": [1], "b": []})
    assert rows(tmp_path / "t.csv") == [["a"], ["1"]]
    assert [path.name for path in tmp_path.iterdir()] == ["t.csv"]
