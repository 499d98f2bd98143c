"""The picture of a source, in which a wrong layout or a faulty radio shows."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from brcl.data.inspection import Survey
from brcl.data.select import numbers_of
from brcl.plots.style import panels

_RANGE_DB, _FLOOR_DB, _MOST_POINTS = 30, 60, 5000
_POWER = "Power below the peak (dB)"
_ANGLE, _DELAY = "Sine of the angle (DFT over tx)", "Delay bin (inverse DFT over subcarriers)"


def _db(power: np.ndarray) -> np.ndarray:
    """Below the peak, and no lower than the floor, where zeros then show."""
    return 10 * np.log10((power / max(power.max(), 1e-30)).clip(10 ** (-_FLOOR_DB / 10)))


def _sines(beams: int) -> np.ndarray:
    return np.fft.fftshift(np.fft.fftfreq(beams, 0.5))


def _draw_magnitudes(by_subcarrier: Axes, by_antenna: Axes, survey: Survey) -> None:
    subcarriers, rx, tx = numbers_of(survey.data)
    power = survey.entry_power
    for row in survey.examples:
        own = survey.data[row].abs().double().square().mean((1, 2)).numpy()
        by_subcarrier.plot(subcarriers, _db(own), color="0.75", linewidth=0.8)
    by_subcarrier.plot(subcarriers, _db(power.mean((1, 2))), ".-", markersize=4)
    by_subcarrier.set(title="Magnitude by subcarrier", xlabel="Subcarrier", ylabel=_POWER)
    for number, line in zip(rx, _db(power.mean(0)), strict=True):
        by_antenna.plot(tx, line, ".-", markersize=4, label=f"rx {number}")
    by_antenna.set(title="Magnitude by antenna", xlabel="tx antenna", ylabel=_POWER)
    if 1 < len(rx) <= 8:
        by_antenna.legend(fontsize="small")
    for ax in (by_subcarrier, by_antenna):
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        ax.set_ylim(min(-6, ax.get_ylim()[0]), 1)


def _draw_level(ax: Axes, gain_db: np.ndarray) -> None:
    rows = np.arange(0, len(gain_db), -(-len(gain_db) // _MOST_POINTS))
    ax.plot(rows, gain_db[rows], ".", markersize=2)
    ax.set(title="Level of each sample", xlabel="Sample", ylabel="Mean power of an entry (dB)")
    low, high = ax.get_ylim()
    middle, half = (low + high) / 2, max(3, (high - low) / 2)
    ax.set_ylim(middle - half, middle + half)


def _draw_profiles(by_delay: Axes, by_beam: Axes, survey: Survey) -> None:
    delays, beams = survey.mean_power.shape
    early = delays // 4  # a short delay leaks to both sides of 0
    faint = {"color": "0.75", "linewidth": 0.8}
    for power in (*survey.examples.values(), survey.mean_power):
        style: dict[str, Any] = (
            {"marker": ".", "markersize": 4} if power is survey.mean_power else faint
        )
        by_delay.plot(np.arange(delays) - early, np.roll(_db(power.sum(1)), early), **style)
        by_beam.plot(_sines(beams), _db(power.sum(0)), **style)
    by_delay.set(title="Delay profile", xlabel=_DELAY, ylabel=_POWER)
    by_beam.set(title="Beam profile", xlabel=_ANGLE, ylabel=_POWER)


def _draw_map(ax: Axes, power: np.ndarray, title: str) -> AxesImage:
    delays, beams = power.shape
    sines = _sines(beams)
    ax.set(title=title, xlabel=_ANGLE, ylabel=_DELAY)
    ax.grid(False)
    early = delays // 4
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


def plot_survey(survey: Survey) -> Figure:
    """The magnitudes, the level, the delay and beam profiles, and power by angle and delay."""
    maps = {"Mean of all samples": survey.mean_power}
    maps |= {f"Sample {row}": power for row, power in survey.examples.items()}
    if 1 in survey.mean_power.shape:  # the profiles then say it all
        maps = {}
    figure, axes = panels(5 + len(maps), 3, (4.4, 3.3))
    _draw_magnitudes(axes[0], axes[1], survey)
    _draw_level(axes[2], survey.gain_db)
    _draw_profiles(axes[3], axes[4], survey)
    for ax, (title, power) in zip(axes[5:], maps.items(), strict=True):
        image = _draw_map(ax, power, title)
        if ax in (axes[5], axes[-1]):
            figure.colorbar(image, ax=ax, label=_POWER)
    figure.suptitle(
        f"{survey.data.name}: {survey.data.shape}. Coloured lines are means, and grey lines single "
        "samples.\nWith the right layout, a linear array shows a few spots, at short delays and at "
        "angles that vary.",
        fontsize="medium",
    )
    return figure
