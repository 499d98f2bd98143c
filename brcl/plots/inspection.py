"""The picture of a source, in which a wrong layout shows."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from brcl.data.inspection import Survey
from brcl.plots.style import panels

_RANGE_DB = 30


def _draw(ax: Axes, power: np.ndarray, title: str) -> AxesImage | None:
    delays, beams = power.shape
    power_db = 10 * np.log10((power / max(power.max(), 1e-30)).clip(1e-9))
    sines = np.fft.fftshift(np.fft.fftfreq(beams, 0.5))
    ax.set(title=title, xlabel="Sine of the angle (DFT over tx)")
    if delays == 1:
        ax.plot(sines, power_db[0], ".-")
        ax.set(ylabel="Power below the peak (dB)", ylim=(-_RANGE_DB, 1))
        return None
    ax.set_ylabel("Delay bin (inverse DFT over subcarriers)")
    ax.grid(False)
    early = delays // 4  # a short delay leaks to both sides of 0
    extent = (sines[0] - 1 / beams, sines[-1] + 1 / beams, -early - 0.5, delays - early - 0.5)
    return ax.imshow(
        np.roll(power_db, early, 0),
        origin="lower",
        aspect="auto",
        extent=extent,
        vmin=-_RANGE_DB,
        vmax=0,
        interpolation="nearest",
    )


def plot_survey(survey: Survey) -> Figure:
    """Power by angle and delay: the mean over all samples, and a few single ones."""
    shown = {"Mean of all samples": survey.mean_power}
    shown |= {f"Sample {row}": power for row, power in survey.examples.items()}
    figure, axes = panels(len(shown), 2, (5.0, 3.6))
    images = [
        _draw(ax, power, title) for ax, (title, power) in zip(axes, shown.items(), strict=True)
    ]
    if images[0]:
        figure.colorbar(images[0], ax=axes, label="Power below the peak (dB)", shrink=0.7)
    figure.suptitle(
        f"{survey.data.name}: {survey.data.shape}\nWith the right layout, a linear array shows a "
        "few spots, at short delays and at angles that vary.",
        fontsize="medium",
    )
    return figure
