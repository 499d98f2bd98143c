"""The picture of a source, in which a wrong layout or a faulty radio shows."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from brcl.data.inspection import Survey
from brcl.data.select import numbers_of
from brcl.plots.layout import Style, finish, panels

_RANGE_DB, _FLOOR_DB, _MOST_POINTS = 30, 60, 5000
_EARLY = 4  # a quarter of the delays are drawn before 0, since a short one leaks to both sides
_POWER = "Power below the peak (dB)"
_ANGLE, _DELAY = (
    "Sine of the angle (DFT over tx columns)",
    "Delay bin (inverse DFT over subcarriers)",
)


def _db(power: np.ndarray) -> np.ndarray:
    """Below the peak, and no lower than the floor, where zeros then show."""
    return 10 * np.log10((power / max(power.max(), 1e-30)).clip(10 ** (-_FLOOR_DB / 10)))


def _sines(beams: int) -> np.ndarray:
    return np.fft.fftshift(np.fft.fftfreq(beams, 0.5))


def _draw_lines(ax: Axes, x: Any, samples: Iterable[np.ndarray], mean: np.ndarray) -> None:
    for power in samples:
        ax.plot(x, _db(power), color="0.75", linewidth=0.8)
    ax.plot(x, _db(mean), ".-", markersize=4)


def _draw_subcarriers(ax: Axes, survey: Survey) -> None:
    data = survey.data
    samples = (data[row].abs().double().square().mean((1, 2)).numpy() for row in survey.examples)
    _draw_lines(ax, numbers_of(data)[0], samples, survey.entry_power.mean((1, 2)))
    ax.set(title="Magnitude by subcarrier", xlabel="Subcarrier", ylabel=_POWER)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))


def _draw_antennas(ax: Axes, survey: Survey) -> None:
    _, rx, tx = numbers_of(survey.data)
    for number, line in zip(rx, _db(survey.entry_power.mean(0)), strict=True):
        ax.plot(tx, line, ".-", markersize=4, label=f"rx {number}" if 1 < len(rx) <= 8 else None)
    ax.set(title="Magnitude by antenna", xlabel="tx antenna", ylabel=_POWER)
    ax.set_ylim(min(-6, ax.get_ylim()[0]), 1)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _draw_level(ax: Axes, survey: Survey) -> None:
    gain_db = survey.gain_db
    rows = np.arange(0, len(gain_db), -(-len(gain_db) // _MOST_POINTS))
    ax.plot(rows, gain_db[rows], ".", markersize=2)
    ax.set(title="Level of each sample", xlabel="Sample", ylabel="Mean power of an entry (dB)")
    low, high = ax.get_ylim()
    middle, half = (low + high) / 2, max(3, (high - low) / 2)
    ax.set_ylim(middle - half, middle + half)


def _draw_delays(ax: Axes, survey: Survey) -> None:
    delays = np.arange(len(survey.mean_power)) - len(survey.mean_power) // _EARLY
    samples = (power.sum(1)[delays] for power in survey.examples.values())
    _draw_lines(ax, delays, samples, survey.mean_power.sum(1)[delays])
    ax.set(title="Delay profile", xlabel=_DELAY, ylabel=_POWER)


def _draw_beams(ax: Axes, survey: Survey) -> None:
    samples = (power.sum(0) for power in survey.examples.values())
    _draw_lines(ax, _sines(survey.data.panel.columns), samples, survey.mean_power.sum(0))
    ax.set(title="Beam profile", xlabel=_ANGLE, ylabel=_POWER)


def _draw_map(ax: Axes, power: np.ndarray, title: str) -> AxesImage:
    delays, beams = power.shape
    sines = _sines(beams)
    ax.set(title=title, xlabel=_ANGLE, ylabel=_DELAY)
    ax.grid(False)
    early = delays // _EARLY
    extent = (sines[0] - 1 / beams, sines[-1] + 1 / beams, -early - 0.5, delays - early - 0.5)
    return ax.imshow(
        np.roll(_db(power), early, 0),
        origin="lower",
        aspect="auto",
        extent=extent,
        vmin=-_RANGE_DB,
        vmax=0,
        interpolation="nearest",
    )


def plot_survey(survey: Survey, style: Style = "screen") -> Figure:
    """The magnitudes, the level, the delay and beam profiles, and power by angle and delay.

    Args:
        survey: one pass over a source, from ``brcl.data.inspection.survey(data)``.

    Returns:
        The picture of ``brcl inspect``. Powers are in dB, and angles are sines along the columns.
    """
    maps = {"Mean of all samples": survey.mean_power}
    maps |= {f"Sample {row}": power for row, power in survey.examples.items()}
    if 1 in survey.mean_power.shape:  # the profiles then say it all
        maps = {}
    subcarriers, rx, tx = survey.data.shape
    lengths = {
        _draw_subcarriers: subcarriers,
        _draw_antennas: rx * tx,
        _draw_level: math.inf,
        _draw_delays: subcarriers,
        _draw_beams: survey.data.panel.columns,
    }
    curves = [draw for draw, length in lengths.items() if length > 1]
    figure, axes = panels(len(curves) + len(maps), style, 2.3)
    for ax, draw in zip(axes, curves, strict=False):
        draw(ax, survey)
    for ax, (title, power) in zip(axes[len(curves) :], maps.items(), strict=True):
        image = _draw_map(ax, power, title)
        if ax is axes[-1]:
            figure.colorbar(image, ax=ax, label=_POWER)
    caption = (
        f"{survey.data.name}: {survey.data.shape}. Coloured lines are means, and grey lines single "
        "samples. With the right layout, an array shows a few spots, at short delays and at angles "
        "that vary."
    )
    return finish(figure, axes, style, caption)
