"""What a receiver has of a channel: the key ``observe``."""

import io
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from brcl._core.csi import Shape
from brcl._core.errors import BRCLError, warn
from brcl._core.precision import full_precision
from brcl._core.seeding import seeded, stream
from brcl.data.base import CSIData, Device
from brcl.data.observations.noise import Generators, Observed
from brcl.data.observations.pilots import Pilots
from brcl.data.observations.sweep import Sweep
from brcl.parts import Part, Slot, State, Trust

OBSERVATIONS = Slot("observe", {"pilots": Pilots, "sweep": Sweep})


class Observation:
    """The part that ``observe`` names, built for CSI of one shape.

    The part is called with ``(csi, generator)``, and returns a complex tensor of four axes. It
    may have ``fit(data)``, and ``estimate(observed)``, which returns CSI of the full shape.

    Attributes:
        part: what was named.
        full_shape: of a sample of the CSI.
        shape: of what is observed of a sample.
    """

    def __init__(self, part: Part, full_shape: Shape, shape: Shape | None = None) -> None:
        self.part, self.full_shape, self.shape = part, full_shape, shape
        with seeded("observe"):  # every seed of a sweep is scored on the same observation
            self._observe = part.build()
        if not callable(self._observe):
            raise BRCLError(f"observe={part.name} must be callable with (csi, generator).")
        self.batched = type(self._observe) in (Pilots, Sweep)  # no other takes a list of generators
        self._device = torch.device("cpu")
        self.state = State(self._observe, constants=True)

    @classmethod
    def fitted(cls, spec: Any, data: CSIData) -> "Observation":
        """The observation that ``spec`` names, for the training samples ``data``."""
        observation = cls(OBSERVATIONS.resolve(spec), data.shape)
        if hasattr(observation._observe, "fit"):
            unfitted = cls(observation.part, data.shape)
            with seeded("observe", "fit"):
                observation._observe.fit(data)
            if not unfitted.state.can_load(observation.state.state_dict()):
                raise BRCLError(
                    f"What observe={observation.part.name} has learnt in fit cannot be stored with "
                    "the encoder. Keep it as tensors, arrays and numbers, or define state_dict "
                    "and load_state_dict."
                )
        with seeded("observe", "trial"):
            before = torch.get_rng_state()
            observation.shape = Shape(*observation(data[:2], stream("observe")).shape[1:])
            if not torch.equal(before, torch.get_rng_state()):
                warn(
                    f"observe={observation.part.name} draws from torch's global generator, so no "
                    "two scorings will see the same input. Draw with generator=generator."
                )
        return observation

    def __call__(self, csi: Tensor, generator: Generators) -> Tensor:
        """What is observed of ``(N, subcarriers, rx, tx)``, as complex64 ``(N, *shape)``."""
        if (shape := Shape(*csi.shape[1:])) != self.full_shape:
            raise BRCLError(
                f"observe={self.part.name} was set up for {self.full_shape}, but the CSI has "
                f"{shape}. Check the layout and the system."
            )
        with full_precision(csi.device):
            observed = self._on(csi.device)(csi.clone(), generator)  # it may write into its input
        return self._checked(observed, len(csi), self.shape, self.part.name)

    @property
    def has_estimate(self) -> bool:
        """Whether the rules, which need CSI of the full shape, can be scored."""
        return hasattr(self._observe, "estimate")

    @property
    def in_beams(self) -> bool:
        """Whether it needs no DFT over tx. It says so by bringing ``model.domain=antenna``."""
        return getattr(self._observe, "suits", {}).get("model.domain") == "antenna"

    def estimate(self, observed: Tensor) -> Tensor:
        """The part's guess of the whole CSI, ``(N, subcarriers, rx, tx)``."""
        with full_precision(observed.device):
            csi = self._on(observed.device).estimate(observed)
        return self._checked(csi, len(observed), self.full_shape, f"{self.part.name}.estimate")

    def _on(self, device: torch.device) -> Any:
        if device != self._device and isinstance(self._observe, nn.Module):
            self._observe.to(device)
        self._device = device
        return self._observe

    @staticmethod
    def _checked(result: Any, count: int, shape: Shape | None, name: str) -> Tensor:
        is_csi = isinstance(result, Tensor) and result.ndim == 4 and result.is_complex()
        if (
            not is_csi
            or len(result) != count
            or 0 in result.shape[1:]
            or shape not in (None, result.shape[1:])
        ):
            found = type(result).__name__
            if isinstance(result, Tensor):
                found = f"{result.dtype} {tuple(result.shape)}"
            wanted = f"the shape {(count, *shape)}" if shape else f"four axes, the first of {count}"
            raise BRCLError(
                f"{name} must return a complex tensor with {wanted}, but it returned {found}. Keep "
                "absent axes at length 1, and give real values an imaginary part of 0."
            )
        return result.detach().to(torch.complex64)

    def of(self, data: CSIData, *key: int | str) -> CSIData:
        """What is observed of each sample of ``data``. ``key`` names its random draws."""
        assert self.shape is not None
        return Observed(data, self, self.shape, "observe", *key)

    def estimates(self, observed: CSIData, full: CSIData) -> CSIData:
        """The estimate of each sample of ``full``, from what :meth:`of` has made of it."""
        return _Estimated(observed, full, self)

    def description(self) -> dict[str, Any]:
        """With :meth:`packed_state`, what :meth:`described` needs to build it again."""
        return {"part": self.part.record(), "full_shape": self.full_shape}

    def packed_state(self) -> Tensor:
        """Its state as one tensor of bytes, which a safetensors file can hold."""
        buffer = io.BytesIO()
        torch.save(self.state.state_dict(), buffer)
        return torch.frombuffer(bytearray(buffer.getvalue()), dtype=torch.uint8)

    def load_packed_state(self, packed: Tensor) -> None:
        """Read what :meth:`packed_state` gave, without running any code."""
        state = torch.load(io.BytesIO(packed.numpy().tobytes()), "cpu", weights_only=True)
        self.state.load_state_dict(state)

    @classmethod
    def described(
        cls, description: dict[str, Any], shape: Shape, trust: Trust, file: object
    ) -> "Observation":
        """The observation of a file, before its state is loaded."""
        part = OBSERVATIONS.restore(description["part"], trust, file)
        return cls(part, Shape(*description["full_shape"]), shape)


class _Estimated(CSIData):
    def __init__(self, observed: CSIData, full: CSIData, observation: Observation) -> None:
        self.name, self.shape, self.panel = full.name, full.shape, full.panel
        self._observed, self._observation = observed, observation

    def __len__(self) -> int:
        return len(self._observed)

    def fetch(self, rows: np.ndarray, device: Device = "cpu") -> Tensor:
        return self._observation.estimate(self._observed.fetch(rows, device))
