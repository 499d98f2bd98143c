"""Features with no parameters: the formulas that an encoder has to beat."""

from collections.abc import Callable

from torch import Tensor, nn

from brcl._core.csi import Shape, as_real, check_csi, split_parts
from brcl._core.errors import BRCLError
from brcl._core.precision import full_precision
from brcl.models.fourier import dft, power_of, to_beams


def _beam_powers(x: Tensor, tx_rows: int) -> Tensor:
    power = power_of(to_beams(x, tx_rows)).sum((1, 2))
    return power / power.amax(1, keepdim=True).clamp_min(1e-30)


def _gram(x: Tensor, tx_rows: int) -> Tensor:
    """``Re R + Im R`` of the mean Gram matrix, which holds all of it."""
    real, imaginary = x.flatten(1, 2).unbind(-1)
    return real.transpose(1, 2) @ (real + imaginary) + imaginary.transpose(1, 2) @ (
        imaginary - real
    )


# Each maps the parts of unit-norm samples, and the rows of the array, to features.
FORMULAS: dict[str, Callable[[Tensor, int], Tensor]] = {
    "gain": lambda x, rows: 0 * x[:, 0, 0, 0, 0, None],  # nothing: a head adds the gain itself
    "raw_csi": lambda x, rows: x,
    "magnitudes": lambda x, rows: power_of(x).sqrt(),
    "beam_magnitudes": lambda x, rows: power_of(to_beams(x, rows)).sum((1, 2)).sqrt(),
    "beam_powers": _beam_powers,
    "angle_delay": lambda x, rows: power_of(dft(to_beams(x, rows), 1, inverse=True)).sum(2).sqrt(),
    "gram": _gram,
}


class Formula(nn.Module):
    """One of ``FORMULAS``, used as an encoder is. It does not depend on the unit of the CSI."""

    def __init__(self, name: str, shape: tuple[int, int, int], tx_rows: int = 1) -> None:
        super().__init__()
        self.name, self.shape, self.tx_rows = name, Shape(*shape), tx_rows

    def forward(self, csi: Tensor) -> Tensor:
        check_csi(csi)
        return self.from_parts(as_real(csi))

    def from_parts(self, parts: Tensor) -> Tensor:
        """The same from real and imaginary parts, ``(N, subcarriers, rx, tx, 2)``."""
        if (shape := Shape(*parts.shape[1:4])) != self.shape:
            raise BRCLError(
                f"The features {self.name} were set up for {self.shape}, but the CSI has {shape}. "
                "Check the layout and the system."
            )
        with full_precision(parts.device):
            x, factor, _ = split_parts(parts, 1)
            return FORMULAS[self.name](x * factor[:, None, None, None, None], self.tx_rows).flatten(
                1
            )
