"""Encoders, and the heads and decoders that pretraining puts on them."""

from brcl.models.encoder import Encoder, ModelConfig
from brcl.models.pretraining_heads import CsiNetDecoder, projection_head
from brcl.models.transform import FrontEnd

__all__ = ["CsiNetDecoder", "Encoder", "FrontEnd", "ModelConfig", "projection_head"]
