"""Representations from a frozen encoder, streamed."""

from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from brcl._core.errors import BRCLError, warn
from brcl._core.progress import progress
from brcl._core.threads import side_by_side
from brcl.data.base import CSIData, Device, batch_size_for
from brcl.models.encoder import Encoder, frozen

_CPU_TOKENS = 4096


def check_fit(encoder: Encoder, data: CSIData) -> None:
    """Refuse data of another shape than the encoder's, and warn of data in another unit."""
    encoder.check_source(data)
    if not encoder.sees_gain:
        return
    rows = np.linspace(0, len(data) - 1, min(64, batch_size_for(data.shape))).astype(np.int64)
    gain = encoder.transform(data.fetch(rows, encoder.transform.gain_mean.device))[1]
    if gain.nanmedian().abs() > 3:
        warn(
            f"The gains of {data.name} lie over 3 standard deviations from those that the encoder "
            "was trained on, and the gain is one of its inputs. If this CSI is normalised or in "
            "another unit, scale it to the training data, or pretrain on data like it."
        )


def represent(encoder: nn.Module, csi: Tensor) -> Tensor:
    """``encoder(csi)`` as float32, after checking that it is one real vector for each sample."""
    u = encoder(csi)
    if not isinstance(u, Tensor) or u.ndim != 2 or len(u) != len(csi) or u.is_complex():
        found = f"{u.dtype} {tuple(u.shape)}" if isinstance(u, Tensor) else type(u).__name__
        raise BRCLError(
            f"The encoder must map CSI {tuple(csi.shape)} to a real tensor ({len(csi)}, dim), but "
            f"it returned {found}. Wrap it in a module that pools or flattens its output."
        )
    return u.float()


def batch_size_of(encoder: nn.Module, data: CSIData, device: Device) -> int:
    """Samples to embed at once. On a CPU, the tokens of a transformer should stay in the cache."""
    size = batch_size_for(data.shape)
    tokens = getattr(getattr(encoder, "backbone", None), "num_patches", None)
    if isinstance(tokens, int) and torch.device(device).type == "cpu":
        return max(1, min(size, _CPU_TOKENS // tokens))
    return size


def embed_rows(
    encoder: nn.Module, data: CSIData, rows: np.ndarray, device: Device, checked: bool = True
) -> Tensor:
    """The representations of the samples at ``rows``, on the CPU. CSI is held a batch at a time.

    With ``checked``, values that are not finite are an error.
    """
    size, result = batch_size_of(encoder, data, device), torch.empty(0, 0)

    def embed(start: int) -> None:
        nonlocal result
        u = represent(encoder, data.fetch(rows[start : start + size], device))
        if start == 0:
            result = torch.empty(len(rows), u.shape[1])
        result[start : start + size] = u.cpu()
        bar.update(len(u))

    jobs = [partial(embed, start) for start in range(0, len(rows), size)]
    is_ours = isinstance(encoder, Encoder) and encoder.config.backbone is None
    alone = 1 if is_ours else len(jobs)  # other modules may keep state
    bar = progress(title=f"embedding {data.name}", total=len(rows))
    with frozen(encoder), bar:
        for job in jobs[:alone]:
            job()
        side_by_side(jobs[alone:], device)
    if checked and not np.isfinite(result.numpy()).all():
        raise BRCLError(
            f"The encoder returned NaN or infinity on {data.name}. Check its weights, and that "
            "its own normalisation copes with the unit of this CSI."
        )
    return result
