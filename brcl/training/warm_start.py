"""Starting a run from the weights of another."""

import hashlib
from dataclasses import replace
from pathlib import Path

from brcl._core.errors import BRCLError, warn
from brcl.models import Encoder, ModelConfig
from brcl.parts import Part, Trust
from brcl.runs.folder import Run, history_of, load_encoder


class WarmStart:
    """The encoder that ``init`` names.

    Attributes:
        digest: a hash of its weights, by which a run knows it wherever it lies.
        history: the data that it was trained on, as far as that was recorded.
    """

    def __init__(self, init: str | Path | Run, trust: Trust = None) -> None:
        self.name = init.folder if isinstance(init, Run) else init
        self.encoder, self.history = load_encoder(init, trust), history_of(init)
        if not self.history:
            warn(
                f"init={init} has no record of the data that it was trained on, so a test on that "
                "data would go unnoticed. Name its run folder, if you have it."
            )
        weights = (v.contiguous().numpy().tobytes() for v in self.encoder.state_dict().values())
        self.digest = hashlib.sha256(b"".join(weights)).hexdigest()[:16]

    def model(self, asked: ModelConfig) -> ModelConfig:
        """The encoder's settings. A ``model`` key that was set to another value is refused."""
        config, usual = self.encoder.config, ModelConfig()
        for key in ("domain", "dim", "any_array"):
            value, trained = getattr(asked, key), getattr(config, key)
            if value not in (trained, getattr(usual, key)):
                raise BRCLError(
                    f"init={self.name} has model.{key}={trained}, not {value}. Leave that key out."
                )
        return replace(config, backbone=asked.backbone or config.backbone)

    def _check(self, encoder: Encoder, backbone: Part) -> None:
        """Refuse a network or a shape that its weights do not fit."""
        if self.encoder.architecture != backbone.name:
            raise BRCLError(
                f"init={self.name} is a {self.encoder.architecture}, but this method trains a "
                f"{backbone.name}. Set model.backbone, or choose another method or another init."
            )
        if encoder.any_shape:
            return
        theirs, ours = (
            {**each.shape._asdict(), "tx": each.panel} for each in (self.encoder, encoder)
        )
        if faults := [
            f"{k} is {v} there and {ours[k]} here" for k, v in theirs.items() if v != ours[k]
        ]:
            observed = f" under observe={seen.part.name}" if (seen := encoder.observation) else ""
            raise BRCLError(
                f"init={self.name} was built for {self.encoder.shape}, but this run reads "
                f"{encoder.shape}{observed}: {', '.join(faults)}. init=bundled/any_array fits any "
                "linear array."
            )

    def fill(self, encoder: Encoder, backbone: Part) -> None:
        """Copy its weights. Only for data in another unit does the new scale of the gain stay."""
        self._check(encoder, backbone)
        old, new = self.encoder.transform, encoder.transform
        weights = self.encoder.state_dict()
        if encoder.sees_gain:
            sigmas = (new.gain_mean - old.gain_mean).abs() * old.gain_scale
            if not (old.gain_scale > 0 and sigmas <= 3):
                weights["transform.gain_mean"] = new.gain_mean
                weights["transform.gain_scale"] = new.gain_scale
        try:
            encoder.load_state_dict(weights)
        except RuntimeError as error:
            raise BRCLError(
                f"The weights of init={self.name} do not fit {backbone.name} with the settings "
                f"{backbone.settings}. Leave model.backbone out, to take that of init."
            ) from error
