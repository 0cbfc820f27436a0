import numpy as np
import pandas as pd

from jcc_networks.readers.fields import Fields, FieldTable, Use
from scripts import field_tables

TABLE = FieldTable(
    Fields(Use.NOTED, "load", "growth", "the first year is solved", default=1),
    Fields(Use.REFUSED, "load options", "harmonic*", "remove it", default=False),
    Fields(Use.MODELLED, "load", "kw g*"),
    Fields(Use.NO_EFFECT, "*", "name"),
)


def test_only_fields_that_are_set_and_not_modelled_are_named():
    loads = pd.DataFrame(
        {
            "name": ["a", "b", "c"],
            "kw": [1, 2, 3],
            "growth": [1, 1.1, np.nan],
            "harmonics": [False, False, True],
            "colour": ["", "red", None],
            "empty": [None, np.nan, []],
        }
    )
    found = TABLE.review("load", loads)
    assert found.notes == [
        "load 1: growth is not used; the first year is solved.",
        "load 1: colour is not a known field, and is not used.",
    ]
    assert found.faults == ["load 2: harmonics is not modelled; remove it"]
    assert TABLE.review("load", loads, {"growth": 1.1, "colour": "red"}).notes == [
        "load 0: growth is not used; the first year is solved."
    ]


def test_settings_are_reviewed_like_fields():
    found = TABLE.review_settings("options", {"harmonic": 3, "a": np.eye(2), "b": np.zeros(0)})
    assert found.faults == ["options: harmonic is not modelled; remove it"]
    assert found.notes == ["options: a is not a known field, and is not used."]


def test_the_docs_hold_the_readers_own_tables():
    for path in field_tables.PAGES:
        page = path.read_text("utf-8")
        assert page == field_tables.with_current_tables(page), "run python -m scripts.field_tables"
