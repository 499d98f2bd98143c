"""Starting a run from the weights of another."""

import hashlib
from pathlib import Path

from brcl._core.errors import BRCLError
from brcl._core.settings import to_dict
from brcl.data import CSIData
from brcl.models import Encoder, ModelConfig
from brcl.models.encoder import ANY_ARRAY
from brcl.models.transform import InputTransform
from brcl.runs.folder import Run, load_encoder, open_run


class WarmStart:
    """The encoder that ``init`` names.

    Attributes:
        digest: a hash of its weights, by which a run knows it wherever it lies.
        marks: those of the data that it has seen, as far as its run recorded them.
    """

    def __init__(self, init: str | Path | Run) -> None:
        is_file = not isinstance(init, Run) and Path(init).expanduser().is_file()
        run = init if isinstance(init, Run) else None if is_file else open_run(init)
        self.name = init.folder if isinstance(init, Run) else init
        self.encoder = run.encoder() if run else load_encoder(self.name)
        self.marks = sorted(run.seen()) if run else []
        weights = (v.contiguous().numpy().tobytes() for v in self.encoder.state_dict().values())
        self.digest = hashlib.sha256(b"".join(weights)).hexdigest()[:16]

    def model(self, asked: ModelConfig) -> ModelConfig:
        """Its settings, which any ``model`` key that was set must agree with."""
        own, usual = to_dict(self.encoder.config), to_dict(ModelConfig())
        for key, value in to_dict(asked).items():
            if value not in (own[key], usual[key]):
                raise BRCLError(
                    f"init={self.name} has model.{key}={own[key]}, not {value}. Leave that key out."
                )
        return self.encoder.config

    def check(self, data: CSIData, architecture: str) -> None:
        """Refuse data or a method that its weights do not fit."""
        encoder = self.encoder
        if encoder.architecture == ANY_ARRAY:
            return
        if encoder.architecture != architecture:
            raise BRCLError(
                f"init={self.name} is a {encoder.architecture}, but this method trains a "
                f"{architecture}. Choose another method or another init."
            )
        theirs, ours = (
            {**x.shape._asdict(), "tx_rows": rows}
            for x, rows in ((encoder, encoder.transform.tx_rows), (data, data.tx_rows))
        )
        if faults := [
            f"{k} is {v} there and {ours[k]} here" for k, v in theirs.items() if v != ours[k]
        ]:
            raise BRCLError(
                f"init={self.name} was built for {encoder.shape}, but {data.name} has "
                f"{data.shape}: {', '.join(faults)}. init=bundled/any_array fits any linear array."
            )

    def fill(self, encoder: Encoder) -> None:
        """Copy its weights. Only for data in another unit does the new scale of the gain stay."""
        old, new = self.encoder.transform, encoder.transform
        encoder.backbone.load_state_dict(self.encoder.backbone.state_dict())
        if isinstance(old, InputTransform) and isinstance(new, InputTransform):
            sigmas = (new.gain_mean - old.gain_mean).abs() * old.gain_scale
            if old.gain_scale > 0 and sigmas <= 3:
                new.load_state_dict(old.state_dict())
