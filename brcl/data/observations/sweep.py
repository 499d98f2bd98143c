"""The observation ``sweep``: the reported powers of a few beams, as in 3GPP's Set B."""

import math
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from brcl._core.csi import Shape, check_csi, unit_norm
from brcl._core.devices import upload
from brcl._core.errors import BRCLError
from brcl._core.panel import Panel
from brcl._core.precision import full_precision
from brcl._core.seeding import stream
from brcl.beamforming import beam_responses, dft_codebook, gain_ratios
from brcl.data.base import CSIData
from brcl.data.observations.directions import check_snr, path_directions, tuning_batches
from brcl.data.observations.noise import Generators, with_noise

_MOST_ELEMENTS = 2048


class Matching(NamedTuple):
    """How a report is matched to the beam powers of a single path.

    Attributes:
        background: the power that every beam has besides the path's, over the path's mean power.
        focus: a beam counts by its expected power to this exponent. Above 0, beams that point
            away from the path count less, since other paths may lie there.
        error_db: the spread of a reported power about the expected one.
        prior_weight: the exponent of how common a direction is in the training data.
    """

    background: float
    focus: float
    error_db: float
    prior_weight: float


_MATCHINGS = [
    Matching(background, focus, error_db, prior_weight)
    for background in (0.003, 0.01, 0.025, 0.05, 0.1, 0.2, 0.5)
    for focus in (0, 0.5, 1, 2)
    for error_db in (0.1, 0.2, 0.4, 0.8, 1.6)
    for prior_weight in (0, 0.5, 1)
]


def reported_db(powers: Tensor, step_db: float, floor_db: float) -> Tensor:
    """Powers ``(N, beams)`` in dB below their strongest, rounded to steps and cut at a floor."""
    strongest = powers.amax(1, keepdim=True).clamp_min(1e-30)
    level_db = 10 * torch.log10(powers / strongest)
    if step_db:
        level_db = step_db * torch.round(level_db / step_db)
    return level_db.clamp_min(floor_db)


@lru_cache(maxsize=16)
def sweep_codebook(panel: Panel, beams: int, wide: bool) -> Tensor:
    """``beams`` evenly spread DFT beams of a panel, in the form of ``dft_codebook``.

    They lie on a grid whose proportions are nearest to the panel's. A wide beam uses only as many
    rows and columns as that grid has, so neighbouring beams overlap and leave no gap.
    """
    grids = [
        (rows, beams // rows)
        for rows in range(1, panel.rows + 1)
        if beams % rows == 0 and beams // rows <= panel.columns
    ]
    if not grids:
        raise BRCLError(
            f"A sweep of {beams} beams does not fit {panel}. Set observe.beams to at most "
            f"{panel.num_beams}, and to a number of rows times a number of columns that it has."
        )
    rows, columns = min(
        grids, key=lambda g: abs(math.log(g[0] / panel.rows * panel.columns / g[1]))
    )
    if wide:
        weights = torch.zeros(panel.rows, panel.columns, beams, dtype=torch.complex64)
        weights[:rows, :columns] = dft_codebook(Panel(rows, columns)).unflatten(0, (rows, columns))
        weights = weights.flatten(0, 1)
        return weights if panel.polarisations == 1 else torch.stack([weights, weights])
    vertical = torch.arange(rows) * panel.rows // rows
    horizontal = torch.arange(columns) * panel.columns // columns
    return dft_codebook(panel)[..., (vertical[:, None] * panel.columns + horizontal).flatten()]


@lru_cache(maxsize=16)
def _codebook_on(device: torch.device, panel: Panel, beams: int, wide: bool) -> Tensor:
    return upload(sweep_codebook(panel, beams, wide), device)


class Sweep(nn.Module):
    """A receiver that measures the power of a few beams, and reports them in coarse steps.

    A beam's power is the mean of ``|H[f] w + noise|^2`` over subcarriers, rx antennas and
    polarisations. The result is ``(N, 1, 1, beams)``: the roots of the reported powers, of which
    the strongest is 1. So it holds no phase and no absolute gain.

    Args:
        beams: how many beams are measured. They are spread evenly over the DFT codebook.
        wide: measure wide beams that cover every direction, from a part of the array. The DFT
            beams of the whole array are orthogonal, and can miss a path between them altogether.
        snr_db: the mean power of the measured responses over that of their noise; None adds none.
        step_db: powers are rounded to multiples of this below the strongest; 0 does not round.
        floor_db: the lowest power that is reported, relative to the strongest.
    """

    # What pretrain then uses, unless it is told otherwise. Views differ by the sweep's own noise.
    # The report is in beams already, and it holds no gain for a distance to follow.
    suits: ClassVar[dict[str, Any]] = {
        "augment.snr_db": None,
        "augment.subcarrier_mask": 0.0,
        "augment.antenna_mask": 0.0,
        "model.domain": "antenna",
        "method.lambda_g": 0.0,
        "method.gain_warmup": 0.0,
    }

    def __init__(
        self,
        beams: int = 8,
        wide: bool = False,
        snr_db: float | None = 10.0,
        step_db: float = 2.0,
        floor_db: float = -30.0,
    ) -> None:
        super().__init__()
        if not isinstance(beams, int) or beams < 2:
            raise BRCLError(f"A sweep compares 2 or more beams; got beams={beams}.")
        if not (0 <= step_db < math.inf and -math.inf < floor_db < 0):
            raise BRCLError(
                f"A sweep needs step_db of 0 or more and floor_db below 0; got {step_db} and "
                f"{floor_db}."
            )
        check_snr(snr_db)
        self.beams, self.wide, self.snr_db = beams, wide, snr_db
        self.step_db, self.floor_db = step_db, floor_db
        # What fit learns: the sizes of a sample and of the panel, and what estimate needs.
        self.shape: tuple[int, ...] = ()
        self.panel_sizes: tuple[int, ...] = ()
        self.matching: tuple[float, ...] = ()
        self.prior: list[float] = []

    def _panel(self, num_tx: int) -> Panel:
        """The panel of the training data. Before ``fit``, the antennas are taken for a line."""
        return Panel(*self.panel_sizes) if self.panel_sizes else Panel(1, num_tx)

    def forward(self, csi: Tensor, generator: Generators) -> Tensor:
        """The report ``(N, 1, 1, beams)`` on CSI ``(N, subcarriers, rx, tx)``, complex."""
        check_csi(csi)
        codebook = _codebook_on(csi.device, self._panel(csi.shape[3]), self.beams, self.wide)
        responses = unit_norm(beam_responses(csi, codebook).flatten(2, 3), 1)[0]
        if self.snr_db is not None:
            responses = with_noise(responses, self.snr_db, generator)
        powers = (responses.real.square() + responses.imag.square()).sum((1, 2))
        amplitudes = 10 ** (reported_db(powers, self.step_db, self.floor_db) / 20)
        return amplitudes[:, None, None, :].to(csi.dtype)

    @torch.no_grad()
    def fit(self, data: CSIData) -> "Sweep":
        """Take the panel of ``data``, and tune :meth:`estimate` for the gain of its best beam."""
        panel, generator = data.panel, stream("tuning a sweep")
        if panel.num_beams > _MOST_ELEMENTS:
            raise BRCLError(
                f"A sweep takes at most {_MOST_ELEMENTS:,} elements, and this is {panel}: its "
                "tables grow with the square of that. Keep fewer with data.select."
            )
        self.shape = tuple(data.shape)
        self.panel_sizes = panel.rows, panel.columns, panel.polarisations
        directions, codebook = path_directions(panel), dft_codebook(panel)
        reports, ratios, counts = [], [], torch.ones(directions.shape[-1])
        for csi in tuning_batches(data):
            reports.append(self(csi, generator))
            ratios.append(gain_ratios(csi, codebook))
            counts += gain_ratios(csi, directions).argmax(1).bincount(minlength=len(counts))
        self.prior = (counts / counts.sum()).tolist()
        observed, ratio = torch.cat(reports), torch.cat(ratios)
        beam_of = self._path_gains(codebook).argmax(1)

        def score(matching: Matching) -> float:
            chosen = beam_of[self._direction(observed, matching)]
            return ratio.gather(1, chosen[:, None]).mean().item()

        self.matching = tuple(max(_MATCHINGS, key=score))
        return self

    def _path_gains(self, codebook: Tensor) -> Tensor:
        """``(directions, beams)``: the gain of each beam on a single path in each direction."""
        directions = path_directions(Panel(*self.panel_sizes))
        if codebook.ndim == 3:  # both polarisations have the same weights
            codebook, directions = codebook[0], directions[0]
        with full_precision(codebook.device):
            return (directions.mH @ codebook).abs().square()

    def _direction(self, observed: Tensor, matching: Matching) -> Tensor:
        """For each report, the likeliest direction within the beam of the highest expected gain."""
        panel, device = Panel(*self.panel_sizes), observed.device
        path = self._path_gains(sweep_codebook(panel, self.beams, self.wide)).to(device) + 1e-6
        expected = path + matching.background * path.mean(1, keepdim=True)
        expected_db = reported_db(expected, 0, self.floor_db)  # (directions, beams)
        weights = nn.functional.normalize(expected**matching.focus, p=1)
        found_db = reported_db(observed.flatten(1).abs().float().square(), 0, self.floor_db)
        log_prior = matching.prior_weight * torch.tensor(self.prior, device=device).log()
        gains = self._path_gains(dft_codebook(panel)).to(device)
        with full_precision(device):
            # The weighted mean of (found - expected)^2 over the beams, for every direction.
            squared_error = (
                found_db.square() @ weights.T
                - 2 * found_db @ (weights * expected_db).T
                + (weights * expected_db.square()).sum(1)
            )
            log_posterior = log_prior - squared_error / (2 * matching.error_db**2)
            log_posterior = log_posterior - log_posterior.amax(1, keepdim=True)
            posterior = log_posterior.clamp_min(-40).exp()  # denormal numbers would be slow
            best_beam = (posterior @ gains).argmax(1)
        return log_posterior.masked_fill(gains.T[best_beam] < 0.5, -math.inf).argmax(1)

    @torch.no_grad()
    def estimate(self, observed: Tensor) -> Tensor:
        """CSI ``(N, subcarriers, rx, tx)`` of the single path that best explains each report.

        Each direction is weighed by how well its beam powers match, and by how common it is in the
        training data. A report holds no delay and no rx angle, so the path has neither.
        """
        if not self.matching:
            raise BRCLError("This Sweep cannot estimate yet. Call fit(training_data) first.")
        directions = path_directions(Panel(*self.panel_sizes)).flatten(0, -2).to(observed.device)
        paths = directions.mH[self._direction(observed, Matching(*self.matching))].resolve_conj()
        shape = Shape(*self.shape)
        return paths[:, None, None, :].repeat(1, shape.num_subcarriers, shape.num_rx, 1)
