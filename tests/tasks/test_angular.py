"""The heads that treat every angle alike."""

import copy
import pickle
from dataclasses import replace

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import brcl
from brcl import BRCLError
from brcl._core.seeding import seeded, stream
from brcl.data import System, load_splits, open_csi
from brcl.evaluation.probes import Representations, probe
from brcl.tasks import BeamSelection, EvalConfig, FutureBeam
from brcl.tasks.beam import fit_filter
from brcl.tasks.heads.angular import AngularFilter
from tests.samples import SMALL_DATA, SMALL_EVAL, random_csi

BEAMS = EvalConfig("beam", [0.025], [], beam=BeamSelection(head="angular"))  # 10 labels
FUTURE = replace(SMALL_EVAL.future_beam, head="angular", motion="geometric")
BOTH = replace(SMALL_EVAL, label_fractions=[1], beam=BEAMS.beam, future_beam=FUTURE)


class Spectrum(nn.Module):
    def __init__(self, num_angles=32):
        super().__init__()
        self.num_angles = num_angles

    def forward(self, csi):
        power = torch.fft.fft(csi, 32).abs().square().sum((1, 2))
        return power / power.amax(1, keepdim=True)


@pytest.mark.parametrize(("task", "beams"), [(BEAMS.beam, 1), (FUTURE, 2)])
def test_turning_the_input_by_one_beam_turns_the_answer_by_one_beam(task, beams):
    examples = task.training_examples(load_splits(SMALL_DATA).train, stream(0), "cpu")
    features = Representations(brcl.load_encoder("bundled/any_array"), torch.device("cpu"))
    fitted = probe(task, features, examples.take(torch.arange(20)), seed=0)
    csi = examples.inputs[:]
    turned = csi * torch.exp(2j * torch.pi * torch.arange(8) / (8 * beams))
    before, after = (fitted.predict(replace(examples, inputs=open_csi(x))) for x in (csi, turned))
    assert before.std(2).min() > 1e-3
    assert_close(after, before.roll(1, 2), rtol=0, atol=1e-2 * before.std().item())


def test_the_filter_is_read_between_the_angles():
    head, wave = AngularFilter(2 * 128, 128, 101), lambda turns: (6 * torch.pi * turns).cos()
    head.weight.data[3, 1] = 1  # one angle further on, in the second channel
    u = torch.stack([torch.ones(128), wave(torch.arange(128) / 128)], 1).flatten()
    assert_close(head(u), wave(torch.arange(101) / 101 + 1 / 128), rtol=0, atol=1e-3)


def test_the_filter_reaches_the_optimum():
    with seeded("filter"):
        x = torch.randn(3000, 16)
        y, head = (x[:, ::2] + torch.randn(3000, 8)).argmax(1), AngularFilter(16, 8, 8)
    fit_filter(head, x, y, l2=300.0, max_iterations=100)
    head.zero_grad()
    (nn.functional.cross_entropy(head(x), y) + head.weight.square().sum() / 20).backward()
    assert head.weight.grad.abs().max() < 1e-3 < head.weight[2, 0]


def test_ten_labels_suffice_for_101_beams_which_a_linear_head_never_sees():
    data = replace(SMALL_DATA, system=System(num_tx=101, num_rx=1, num_subcarriers=3))
    angular, linear = (
        brcl.evaluate("bundled/any_array", data, replace(BEAMS, beam=beam)).value.item()
        for beam in (BEAMS.beam, BeamSelection())
    )
    assert linear < 0.3 < 0.93 < angular


def test_an_own_encoder_declares_its_angles_and_meets_beam_powers_under_the_same_head():
    with pytest.warns(UserWarning, match="untrained is left out of beam and future_beam"):
        table = brcl.evaluate(Spectrum(), SMALL_DATA, BOTH)
    assert table.groupby("task").method.agg(set).to_dict() == {
        "beam": {"Spectrum", "beam_powers", "sweep"},
        "user_selection": {"Spectrum", "untrained", "overlap"},
        "future_beam": {"Spectrum", "beam_powers", "hold_last", "extrapolate"},
    }
    rows = table[table.task != "user_selection"]
    own, control = (rows[rows.method == name].value for name in ("Spectrum", "beam_powers"))
    assert own.tolist() == pytest.approx(control.tolist(), abs=1e-3)  # the same features
    assert own.iloc[0] > 0.99


def test_angular_heads_train_with_their_encoder():
    config = replace(BOTH, tasks=["beam", "future_beam"], finetune=True, controls=["supervised"])
    table = brcl.evaluate("bundled/any_array", SMALL_DATA, config)
    assert table.groupby(["method", "protocol"]).task.nunique().tolist() == [2, 2]
    assert table.value.iloc[0] > 0.99


@pytest.mark.parametrize("task", ["beam", "future_beam"])
def test_what_is_not_ordered_by_angle_is_refused(task, small_run):
    config = replace(BOTH, tasks=task, controls=[])
    planar = replace(SMALL_DATA, system=replace(SMALL_DATA.system, tx_rows=2))
    for encoder, data, reason in [
        (small_run, SMALL_DATA, f"{task}.head=angular .* not ordered by angle"),
        (nn.Flatten(), SMALL_DATA, "attribute num_angles"),
        (Spectrum(5), SMALL_DATA, "num_angles=5, which does not divide its 32 outputs"),
        (Spectrum(True), SMALL_DATA, "an integer from 2 up"),
        (Spectrum(), planar, "planar array of 2 rows"),
    ]:
        with pytest.raises(BRCLError, match=reason):
            brcl.evaluate(encoder, data, config)


def test_head_is_a_key_and_still_a_method_to_call_and_override():
    examples = BeamSelection().training_examples(open_csi(random_csi(4, 2, 1, 8)), stream(0), "cpu")
    assert BeamSelection().head(5, examples).weight.shape == (8, 5)
    task = FutureBeam(head="angular")
    assert (task.head, FutureBeam().head) == ("angular", "gru")
    assert len({task, copy.deepcopy(task), pickle.loads(pickle.dumps(task)), replace(task)}) == 1
    made = []

    class Own(BeamSelection):
        def head(self, dim, labelled):
            made.append(super().head(dim, labelled))
            return made[-1]

    assert (
        probe(Own(), Representations(Spectrum(), torch.device("cpu")), examples, 0).head is made[0]
    )


def test_the_shipped_encoder_does_not_depend_on_the_default_type():
    csi = random_csi(3, 4, 2, 8)
    expected = brcl.load_encoder("bundled/any_array")(csi)
    torch.set_default_dtype(torch.float64)
    try:
        found = brcl.load_encoder("bundled/any_array")(csi)
    finally:
        torch.set_default_dtype(torch.float32)
    assert_close(found.float(), expected, rtol=0, atol=1e-4)


def test_moving_users_and_angular_heads_stay_on_the_device(gpu):
    controls = ["beam_powers", "extrapolate", "denoised_overlap"]
    config = replace(BOTH, device="cuda", controls=controls, snr_db=[0])
    table = brcl.evaluate(Spectrum(), SMALL_DATA, config)
    assert set(table.method) == {"Spectrum", *controls}
