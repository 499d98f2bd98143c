from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import brcl
from brcl.beamforming import delay_bin_gains, denoise, dft_codebook, early_cell_gains, gain_ratios
from brcl.data import Panel, load_splits, open_csi
from brcl.data.observations.noise import Noisy
from brcl.evaluation.contenders import of_control, of_encoder
from brcl.evaluation.results import read_results
from brcl.evaluation.scoring import Scorer
from brcl.models import ModelConfig
from brcl.tasks import UserSelection
from tests.samples import SMALL_DATA, SMALL_EVAL, random_csi


def test_the_snr_is_that_of_an_entry_and_noise_belongs_to_its_sample():
    csi = 1e-9 * random_csi(5, 32, 4, 64, spread_db=60)
    noisy = Noisy(open_csi(csi), -7, "key")
    noise = (noisy[:] - csi).flatten(1).to(torch.complex128)
    assert (
        20 * (csi.flatten(1).to(noise).norm(dim=1) / noise.norm(dim=1)).log10()
    ).tolist() == pytest.approx([-7] * 5, abs=0.2)
    assert torch.equal(noisy[[3, 1]], noisy[:][[3, 1]])
    assert torch.corrcoef(noise.real).fill_diagonal_(0).abs().max() < 0.05


class Recorder(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.seen = set()

    def forward(self, csi):
        self.seen |= set(csi[:, 0, 0, 0].tolist())
        return gain_ratios(csi, dft_codebook(8))


def test_every_method_sees_the_same_noise_and_never_the_clean_csi():
    clean, first, second = Recorder(), Recorder(), Recorder()
    for encoder, snr_db in ((clean, None), (first, [0]), (second, [0])):
        brcl.evaluate(encoder, SMALL_DATA, replace(SMALL_EVAL, controls=[], snr_db=snr_db))
    assert first.seen == second.seen
    assert not first.seen & clean.seen


def test_controls_read_the_noise_and_are_scored_on_the_clean_channel():
    config = replace(SMALL_EVAL, label_fractions=[1], snr_db=[None, -40])
    benchmark = Scorer(load_splits(SMALL_DATA), config, 0)
    for name, metric in {
        "sweep": "gain_ratio",
        "delay_bin": "gain_ratio",
        "beam_powers": "gain_ratio",
        "overlap": "spearman",
        "hold_last": "rate_ratio",
    }.items():
        rows = benchmark.score(of_control(benchmark, name)).query(f"metric == {metric!r}")
        assert rows[rows.snr_db.isna()].value.min() > 0.9
        assert rows[rows.snr_db == -40].value.max() < 0.55


def test_the_delay_bin_rule_finds_a_path_that_the_sweep_loses():
    delay = torch.exp(-2j * torch.pi * 2.3 * torch.arange(64) / 64)
    csi = (delay[:, None, None] * dft_codebook(16)[:, 5].conj()).expand(200, -1, 1, -1)
    noisy, codebook = Noisy(open_csi(csi), -17, 0)[:], dft_codebook(16)
    sweep, rule = (
        (f(noisy, codebook).argmax(1) == 5).float().mean() for f in (gain_ratios, delay_bin_gains)
    )
    assert sweep < 0.8 < 0.95 < rule


@pytest.mark.parametrize(("bins", "found"), [(0.7, True), (9.0, False)])
def test_the_early_cell_rule_beats_the_delay_bin_rule_only_if_the_path_is_early(bins, found):
    delay = torch.exp(-2j * torch.pi * bins * torch.arange(64) / 64)
    csi = (delay[:, None, None] * dft_codebook(16)[:, 5].conj()).expand(200, -1, 2, -1)
    noisy, codebook = Noisy(open_csi(csi), -24, 0)[:], dft_codebook(16)
    anywhere, early = (
        (f(noisy, codebook).argmax(1) == 5).float().mean()
        for f in (delay_bin_gains, early_cell_gains)
    )
    assert early > anywhere + 0.15 if found else early < 0.15 < anywhere


@pytest.mark.parametrize("architecture", ["transformer", "any_array"])
def test_an_untrained_control_is_the_network_that_it_names(architecture):
    benchmark = Scorer(load_splits(SMALL_DATA), replace(SMALL_EVAL, tasks="beam"), 0)
    encoder = benchmark.untrained(ModelConfig(any_array=architecture == "any_array"), "transformer")
    assert encoder.architecture == architecture
    found = benchmark.score(of_control(benchmark, f"untrained_{architecture}")).value
    assert np.allclose(
        found, benchmark.score(of_encoder(benchmark, encoder, "plain")).value, atol=0.01
    )


def test_the_command_records_and_draws_the_snr(command, small_run):
    probe = ["linear_probe", f"run={small_run.folder}", "label_fractions=[1]", "out=."]
    command(*probe)
    assert "beam in san_francisco at -10 dB" in command(*probe, "snr_db=[-10,0]").out
    levels = (
        read_results(".").fillna({"snr_db": np.inf}).groupby("method").snr_db.agg(set).to_dict()
    )
    noisy = {name: {-10, 0} for name in ("beam_powers", "sweep", "delay_bin", "early_cell")}
    assert levels == noisy | {name: {-10, 0, np.inf} for name in ("brcl", "untrained")}
    assert Path("beam_snr.png").is_file()


@pytest.mark.parametrize("tx_rows", [1, 2])
def test_denoising_recovers_a_path_and_a_threshold_of_zero_changes_nothing(tx_rows):
    delay = torch.exp(-2j * torch.pi * 0.7 * torch.arange(32) / 32)
    panel = Panel.of(32, tx_rows)
    beam = dft_codebook(panel, 4)[:, 21].conj()
    csi = (delay[:, None, None] * beam).expand(20, -1, 2, -1) / 8  # of unit norm
    noisy = Noisy(open_csi(csi), -10, 0)[:]

    def likeness(x):
        return ((x * csi.conj()).sum((1, 2, 3)).abs() / x.flatten(1).norm(dim=1)).mean()

    assert likeness(noisy) < 0.35 < 0.9 < likeness(denoise(noisy, 6, panel=panel))
    assert likeness(denoise(noisy, 2, 2, panel)) > likeness(denoise(noisy, 2, 1, panel)) + 0.05
    assert likeness(denoise(noisy, 1e9, panel=panel)) > 0.7  # the strongest cell stays
    unit = noisy / noisy.flatten(1).norm(dim=1)[:, None, None, None]
    torch.testing.assert_close(denoise(1e-12 * noisy, 0, panel=panel), unit)


def test_a_rule_is_tuned_on_training_examples_alone_and_denoising_helps(monkeypatch):
    system = replace(SMALL_DATA.system, num_tx=16, num_subcarriers=16)
    config = replace(SMALL_EVAL, tasks="user_selection", label_fractions=[1], snr_db=[-10])
    benchmark = Scorer(load_splits(replace(SMALL_DATA, system=system)), config, 0)
    tuned_on, tuned = [], UserSelection.tuned

    def spy(task, rule, training, device):
        tuned_on.append((training.inputs.clean, training.inputs.snr_db))
        return tuned(task, rule, training, device)

    monkeypatch.setattr(UserSelection, "tuned", spy)
    plain, denoised = (
        benchmark.score(of_control(benchmark, name)).query("metric == 'spearman'").value.mean()
        for name in ("overlap", "denoised_overlap")
    )
    assert denoised > plain + 0.25
    assert set(tuned_on) == {(benchmark.splits.train, -10)}
    assert "denoised_overlap" in config.all_controls
    assert "denoised_overlap" not in replace(config, controls=["overlap"]).all_controls
