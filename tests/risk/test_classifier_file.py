import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest

from jcc_pyomo.risk.screening import RowClassifier, WeightedSVC

# Written by the first release. Never regenerate them: users' files look like these.
LINEAR = Path(__file__).parent / "data" / "classifier-format-1-linear.json"
RBF = Path(__file__).parent / "data" / "classifier-format-1-rbf.json"


@pytest.mark.parametrize("kernel", ["linear", "rbf", "poly"])
@pytest.mark.parametrize("shape", [(40, 2), (40, 4, 2)])
def test_round_trip_is_exact(kernel, shape, tmp_path):
    rng = np.random.default_rng(0)
    features = rng.random(shape)
    active = rng.random((40, 4)) > [0.5, 0.8, 2, -1]
    saved = WeightedSVC(kernel=kernel, bias=np.float32(0.25), degree=np.int64(2)).fit(
        features, active, rows=[("Süd", (1, 2.5)), np.int64(1), "1", None], feature_names="ab"
    )

    saved.save(tmp_path / "rows.json")
    loaded = RowClassifier.load(tmp_path / "rows.json")

    assert np.array_equal(loaded.decision(features), saved.decision(features))
    assert (loaded.rows, loaded.settings) == (saved.rows, saved.settings)
    assert repr(loaded) == repr(saved)
    assert [path.name for path in tmp_path.iterdir()] == ["rows.json"]


def test_format_1_linear_still_reads():
    classifier = RowClassifier.load(LINEAR)
    assert classifier.rows == (("741", "upper"), "Süd", 7)
    # Fitted to (0.04, 0) inactive and (0, 0.2) active, which lie on the margins; the bias is 0.5.
    assert classifier.decision([0.04, 0.0]) == pytest.approx([-0.5, -math.inf, math.inf])
    assert classifier.decision([0.0, 0.2]) == pytest.approx([1.5, -math.inf, math.inf])


def test_format_1_kernel_still_reads():
    near, far = math.exp(-0.5 * 0.5), math.exp(-0.5 * 4.5)
    expected = (near - far) / (1 - math.exp(-0.5 * 8)) + 0.5
    assert RowClassifier.load(RBF).decision([0.01, 0.15])[0] == pytest.approx(expected)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_file_saved_again_by_an_editor_reads_the_same(encoding):
    text = json.dumps(json.loads(LINEAR.read_bytes()), indent="\t", ensure_ascii=False)
    again = RowClassifier.from_json(text.replace("\n", "\r\n").encode(encoding))
    assert again.to_json() == RowClassifier.load(LINEAR).to_json()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "not JSON"),
        (LINEAR.read_bytes()[:200], "damaged"),
        (pickle.dumps({"a": 1}), "pickles are never read"),
        (b"[" * 100_000, "not JSON"),
        (b"[1]", "not a saved row classifier"),
        (b'{"format": 1, "epsilon": 0.02}', "not a saved row classifier"),
    ],
    ids=["empty", "cut", "pickle", "nested", "list", "summary"],
)
def test_other_files_are_refused_by_name(content, message, tmp_path):
    (tmp_path / "other.json").write_bytes(content)
    with pytest.raises(ValueError, match=rf"other\.json: .*{message}"):
        RowClassifier.load(tmp_path / "other.json")


@pytest.mark.parametrize(
    ("file", "where", "value", "message"),
    [
        (LINEAR, ["format"], 2, "format 2.* up to format 1. Upgrade"),
        (LINEAR, ["format"], "1", "damaged.*whole number"),
        (LINEAR, ["settings", "weight"], -1, "damaged.*weight must be above 0"),
        (LINEAR, ["settings", "kernel"], "rbf", "damaged.*not for the kernel 'rbf'"),
        (LINEAR, ["settings", "bais"], 1, "damaged.*settings.bais"),
        (LINEAR, ["rows", 0, "weights"], [1.0], "damaged.*not for 2 features"),
        (LINEAR, ["rows", 0, "intercept"], math.nan, "damaged.*intercept.*finite"),
        (LINEAR, ["rows", 1, "key"], 7, "damaged.*distinct"),
        (LINEAR, ["rows", 1, "key"], {}, "damaged.*rows must be text"),
        (LINEAR, ["rows"], [1] * 7, "damaged.*and 2 more"),
        (RBF, ["rows", 0, "scale", 0], 0, "damaged.*scale"),
        (RBF, ["rows", 0, "vectors", 1], [1.0], "damaged.*not for 2 features"),
        (RBF, ["rows", 0, "coefficients"], [1.0], "damaged.*one coefficient for each"),
    ],
)
def test_wrong_content_is_named(file, where, value, message):
    part = content = json.loads(file.read_bytes())
    for step in where[:-1]:
        part = part[step]
    part[where[-1]] = value
    with pytest.raises(ValueError, match=message):
        RowClassifier.from_json(json.dumps(content))


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    target = tmp_path / "rows.json"
    target.write_text("old")

    def full_disk(path, text, **options):
        path.write_bytes(text[:10].encode())
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_text", full_disk)
    with pytest.raises(OSError, match=r"No space left.*rows\.json'"):
        RowClassifier.load(LINEAR).save(target)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
