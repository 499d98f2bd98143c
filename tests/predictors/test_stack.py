"""``fit`` with many features: what it gains, that its report is honest, and that it deploys."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import brcl
from brcl import BRCLError
from brcl.predictors import export_model, validation
from brcl.predictors.learning import candidates, head
from brcl.predictors.learning.tuning import Processes
from tests.samples import channels

pytestmark = pytest.mark.filterwarnings("ignore:The control")


def hall(count, seed=0):
    """A direct path and an echo, at the scale 1e-7, on 4 subcarriers and 8 tx; and the places."""
    places, h = np.random.default_rng(seed).uniform([2, -5], [12, 5], (count, 2)), 0
    for strength, image in ((1, places), (0.4, places * [1, -1] + [0, 12])):
        metres = np.linalg.norm(image, axis=1)[:, None, None, None]
        tones = np.exp(-2j * np.pi * metres * (8 + np.arange(4)[:, None, None] / 15))
        array = np.exp(1j * np.pi * image[:, 1, None, None, None] / metres * np.arange(8))
        h = h + strength / metres * tones * array
    return (1e-7 * (h + 0.002 * channels(count, 4, 1, 8, seed=seed))).astype(np.complex64), places


CSI, PLACES = hall(800)
NEW, TRUTH = hall(300, seed=1)


def fit(csi, labels, count=None, **settings):
    labels = dict(enumerate(labels[:count]))
    return brcl.fit(csi, labels, **{"features": "formulas"} | settings)


def zones(places):
    return np.array([*"abcdef"])[np.digitize(places[:, 0], [5.3, 8.7]) + 3 * (places[:, 1] > 0)]


def few_folds(count):
    """Groups that make as many folds, since each fold takes a fit."""
    return {"groups": dict(enumerate(np.arange(count) % 3))}


@pytest.fixture(scope="module")
def locator():
    return fit(CSI, PLACES, 50)


@pytest.fixture(scope="module")
def classifier():
    return fit(CSI, zones(PLACES), 60, features="all", encoder="bundled/any_array", **few_folds(60))


def misses(predictor, csi=NEW, truth=TRUTH):
    return np.linalg.norm(predictor(csi).numpy().reshape(len(truth), -1) - truth, axis=1)


def test_unlabelled_samples_help_and_the_report_says_how_much(locator):
    report = locator.report.mean_error
    assert report.index[:3].tolist() == ["predictor", "no_unlabelled", "mean"]
    assert report["predictor"] < 0.9 * report["no_unlabelled"] < 0.9 * report[2:].min()
    assert 0.5 < misses(locator).mean() / report["predictor"] < 1.2
    assert all(f"{report[row]:.4g}" in locator.verdict for row in ("predictor", "no_unlabelled"))
    assert locator.encoder is None


def test_the_radius_holds_most_true_values_and_tells_the_surer_ones(locator):
    errors, sure = misses(locator), locator.assess(NEW)
    assert list(sure) == ["familiar", "radius"]
    assert 0.8 < (errors <= sure.radius).mean() < 0.98
    surer = sure.radius < sure.radius.median()
    assert errors[surer].mean() < 0.8 * errors[~surer].mean()


def test_the_confidence_is_lower_for_wrong_classes(classifier):
    right, sure = classifier(NEW) == zones(TRUTH), classifier.assess(NEW)
    assert list(sure) == ["familiar", "confidence"]
    assert sure.confidence.mean() == pytest.approx(right.mean(), abs=0.12)
    assert sure.confidence[~right].mean() < sure.confidence[right].mean() - 0.1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda h: 2 * h, r"\+6 dB|gain=false"),
        (lambda h: np.concatenate([1e6 * h[:90], h[90:]]), r"3\d%.*gain=false"),
        (lambda h: 1e-8 * channels(*h.shape), "100%"),
        (lambda h: h * (np.arange(8) != 3), "100%.*antenna"),
        (lambda h: 1e3 * h[:1], r"\(1 of 1\)"),
    ],
)
def test_unfamiliar_samples_get_a_warning(locator, change, message):
    with warnings.catch_warnings(action="error"):
        locator(NEW)
    assert locator.assess(NEW).familiar.mean() > 0.96
    with pytest.warns(UserWarning, match=message):
        locator(change(NEW))


def test_one_sample_alone_gets_the_value_that_it_gets_in_a_batch(locator, classifier):
    for predictor in (locator, classifier):
        alone = torch.cat([predictor.scores(NEW[i : i + 1]) for i in range(20)])
        torch.testing.assert_close(alone, predictor.scores(NEW)[:20], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", ["locator", "classifier"])
def test_a_stack_is_saved_and_exported_whole(name, request, tmp_path):
    import onnxruntime

    predictor = request.getfixturevalue(name)
    predictor.save(tmp_path / "p.safetensors")
    loaded = brcl.load_predictor(tmp_path / "p.safetensors")
    assert torch.equal(loaded.scores(NEW), predictor.scores(NEW))
    pd.testing.assert_frame_equal(loaded.assess(NEW), predictor.assess(NEW))
    assert loaded.features.charts
    for suffix in ("onnx", "pt2"):
        export_model(loaded, tmp_path / f"m.{suffix}")
    session = onnxruntime.InferenceSession(tmp_path / "m.onnx")
    program = torch.export.load(tmp_path / "m.pt2").module()
    for csi in (NEW[:1], NEW[:7]):
        expected, parts = predictor.scores(csi), np.stack([csi.real, csi.imag], -1)
        for found in (session.run(None, {"csi": parts})[0], program(torch.from_numpy(parts))):
            assert found.shape == expected.shape
            assert (torch.as_tensor(found) - expected).abs().max() < 1e-4 * expected.abs().max()


def test_shuffled_labels_score_at_chance():
    places = PLACES[np.random.default_rng(0).permutation(60)]
    predictor = fit(CSI[:150], places)
    errors = predictor.report.mean_error
    assert misses(predictor).mean() < 1.05 * np.linalg.norm(TRUTH - places.mean(0), axis=1).mean()
    assert errors.min() > 0.93 * errors["mean"]
    assert fit(CSI[:150], places[:, 1] > np.median(places[:, 1])).report.accuracy.max() < 0.66


def test_no_group_is_split_and_no_label_reaches_its_own_fold(monkeypatch):
    groups, seen, left_out = np.arange(24) // 6, [], []

    class Watched(candidates.Candidates):
        def __init__(self, plan, space, labels, rows, settings):
            seen.append(labels.rows[rows])
            super().__init__(plan, space, labels, rows, settings)

    def watch(own):
        left_out.append(np.bincount(own))
        return rows_of(own)

    rows_of, tune = head.group_rows, Processes.tune
    monkeypatch.setattr(validation, "Candidates", Watched)
    monkeypatch.setattr("brcl.predictors.learning.tuning.group_rows", watch)
    monkeypatch.setattr(Processes, "tune", lambda p, uses: watch(p.groups) and tune(p, uses))
    fit(CSI[:60], PLACES, 24, groups=dict(enumerate(groups)))
    assert sorted(np.bincount(groups[rows], minlength=4).tolist() for rows in seen) == sorted(
        (6 - 6 * np.eye(4, dtype=int)).tolist()
    )
    assert {*np.concatenate(left_out)} == {0, 6}


def test_it_falls_back_on_the_only_control_that_is_informative():
    csi = np.exp(1j * np.angle(channels(260, 1, 1, 2)))  # no feature set reads an absolute phase
    label = csi[:, 0, 0, :1].real
    predictor = fit(csi[:160], label, 40)
    assert {name: m.share for name, m in predictor.head.members.items()} == {"raw_csi": 1}
    control = brcl.fit(csi[:40], label[:40], encoder="raw_csi")
    torch.testing.assert_close(predictor(csi[160:]), control(csi[160:]))
    assert not (predictor.features.sets or predictor.features.charts)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("change", "count"),
    [
        pytest.param(lambda h: h[..., :1], 30, id="one antenna"),
        pytest.param(lambda h: h[:, :1], 30, id="one subcarrier"),
        pytest.param(lambda h: h[:, :1, :, :1], 30, id="one entry"),
        pytest.param(lambda h: abs(h).astype(np.complex64), 30, id="amplitudes"),
        pytest.param(lambda h: h[np.arange(len(h)) % 60], 30, id="repeats"),
        pytest.param(lambda h: h[:60], 60, id="all labelled"),
    ],
)
def test_meagre_data_still_beats_the_mean(change, count):
    metres = np.linalg.norm(PLACES, axis=1)
    predictor = fit(change(CSI[:120]), metres, count, **few_folds(count))
    error = abs(predictor(change(NEW[:60])).numpy() - np.linalg.norm(TRUTH[:60], axis=1)).mean()
    assert error < 0.8 * predictor.report.mean_error["mean"]
    assert np.isfinite(predictor.assess(change(NEW[:60])).radius).all()


@pytest.mark.parametrize("samples", [5, 100])
def test_five_labels_suffice(samples):
    predictor = fit(CSI[:samples], PLACES, 5)
    assert misses(predictor, CSI[:5], PLACES[:5]).mean() < predictor.report.mean_error["mean"]
    assert np.isfinite(predictor.assess(NEW).radius).all()


def test_many_packets_at_few_places_give_a_graph_in_pieces_and_an_honest_report():
    place = np.arange(360) % 30
    packets = CSI[place] + 1e-11 * channels(360, 4, 1, 8)
    predictor = fit(packets, PLACES[place], 60)
    with pytest.warns(UserWarning, match="unfamiliar"):
        assert misses(predictor).mean() == pytest.approx(predictor.report.mean_error.iloc[0], 0.4)


@pytest.mark.parametrize("encoder", [None, "untrained"])
def test_without_the_gain_no_level_changes_a_prediction(encoder):
    settings = {"encoder": encoder, "features": None if encoder else "formulas", **few_folds(30)}
    predictor = fit(CSI[:100], PLACES, 30, gain=False, **settings)
    levels = 10 ** np.random.default_rng(0).uniform(-3, 3, (len(NEW), 1, 1, 1))
    with warnings.catch_warnings(action="error"):
        torch.testing.assert_close(predictor(levels * NEW), predictor(NEW), rtol=0, atol=1e-2)
    assert "gain" not in predictor.report.index


def test_what_the_fit_left_out_stays_out_of_predict_and_export(command):
    spoilt = CSI[:60].copy()
    spoilt[:, 0], spoilt[7] = 1, 0
    np.savez("h.npz", H=spoilt, xy=np.where(np.arange(60)[:, None] < 7, PLACES[:60], np.nan))
    source = ["source=h.npz", "key=H", "layout=sample,subcarrier,rx,tx", "select=subcarrier!=0"]
    assert not command(
        "fit", *source, "labels=xy", "features=formulas", "gain=false", "out=p"
    ).error
    assert not command("predict", "run=p", "source=h.npz", "assess=true", "out=p.csv").error
    written, predictor = pd.read_csv("p.csv"), brcl.load_predictor("p")
    assert list(written) == ["index", "xy_0", "xy_1", "familiar", "radius"]
    assert (written.familiar[7], np.isnan(written.radius[7])) == (False, True)
    expected = predictor(CSI[:7, 1:])
    assert np.allclose(written[["xy_0", "xy_1"]][:7], expected, atol=1e-3)
    assert torch.equal(predictor(spoilt[:7]), expected)
    assert export_model(predictor, "m.pt2")["input"] == ["N", 4, 1, 8, 2]
    found = torch.export.load("m.pt2").module()(torch.view_as_real(torch.from_numpy(spoilt[:7])))
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)


def test_settings_that_do_not_go_together_are_refused(locator):
    for settings, message in (
        ({"features": "views"}, "features=views"),
        ({"encoder": "gram"}, "features=formulas"),
        ({"encoder": locator, "features": None}, "features=formulas"),
    ):
        with pytest.raises(BRCLError, match=message):
            fit(CSI, PLACES, 9, **settings)
