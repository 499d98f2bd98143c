"""The predictor that users keep."""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from brcl._core.csi import Shape, as_real, usable
from brcl._core.errors import BRCLError, reading, warn
from brcl._core.precision import default_torch_mode, full_precision
from brcl._core.progress import progress
from brcl.charting.feature_sets import Spectra, levelled
from brcl.charting.features import ENCODER, GAIN, Blocks, Features, joined
from brcl.data import CSIData
from brcl.data.readers.layout import Names
from brcl.data.sources import AnySource
from brcl.data.stores.store import warn_unusable
from brcl.labels import Target
from brcl.models import Encoder
from brcl.models.embedding import batch_size_of, frozen, represent
from brcl.models.features import Formula
from brcl.parts import Trust
from brcl.predictors import storage
from brcl.predictors.learning.calibration import Calibration
from brcl.predictors.learning.familiarity import LEVEL, SIGNS, Familiarity, warn_of_unfamiliar
from brcl.predictors.learning.head import KernelHead
from brcl.predictors.learning.stack import Member, Stack
from brcl.predictors.origin import Origin
from brcl.predictors.storage import PREDICTOR_FILE, holds_predictor


class Predictor(nn.Module):
    """From raw CSI to labels. :func:`brcl.fit` and :func:`load_predictor` make one.

    Call it on a complex tensor or array ``(N, subcarriers, rx, tx)``, in the unit of the CSI that
    it was fitted on, or on any source of :func:`brcl.data.open_csi`.

    Its arguments become the attributes of the same names.

    Attributes:
        encoder: a network, or the formula of a control. None with ``features="formulas"``.
        head: the average of kernel regressions. ``head.members`` has the share of each.
        target: what is predicted: its ``kind``, the names of its ``columns``, and its ``classes``.
        origin: how the CSI of the fit was read.
        report: cross-validated scores, with a row for ``predictor`` and for each control. Errors
            are in the labels' unit, and the macro F1 and the accuracy lie between 0 and 1.
        verdict: sentences on whether it beats the controls, how that was measured, and what was
            amiss with the labels.
        features: computes the handcrafted features and chart coordinates that the head reads.
        familiarity: tells whether a sample is like those of the fit. None checks only its gain.
        calibration: gives :meth:`assess` its radius or confidence. With None, it refuses.
        gain: whether it may read the level of the CSI.
        left_out: the numbers of the samples whose labels the fit took to be wrong.
        label_next: if the labels cover only part of the site, samples that are worth labelling.
    """

    def __init__(
        self,
        encoder: nn.Module | None,
        head: Stack | KernelHead,
        target: Target,
        origin: Origin,
        report: pd.DataFrame,
        verdict: str,
        *,
        features: Features | None = None,
        familiarity: Familiarity | None = None,
        calibration: Calibration | None = None,
        gain: bool = True,
        left_out: Sequence[int] = (),
        label_next: Sequence[int] = (),
    ) -> None:
        super().__init__()
        if isinstance(head, KernelHead):
            head = Stack({ENCODER: Member([ENCODER, GAIN])}, {ENCODER: head})
        self.encoder, self.head, self.target, self.origin = encoder, head, target, origin
        self.report, self.verdict, self.gain = report, verdict, gain
        self.features = features or Features({}, {}, {})
        self.familiarity, self.calibration = familiarity, calibration
        self.left_out, self.label_next = list(left_out), list(label_next)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Predictor":
        # It moves between devices, but keeps its types: the weights of a head cancel in float64.
        def move(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            return moved if moved.dtype == tensor.dtype else tensor.to(moved.device)

        return super()._apply(move, recurse)

    def check_shape(self, shape: Shape) -> None:
        """Refuse another shape than that of the fit, or warn of it if the encoder can read it."""
        if shape == self.origin.shape:
            return
        fault = f"The predictor was fitted on {Shape(*self.origin.shape)}, but the CSI has {shape}."
        fixed = isinstance(self.encoder, Formula) or (
            isinstance(self.encoder, Encoder) and not self.encoder.any_shape
        )
        if fixed or self.head.blocks != {ENCODER, GAIN}:
            raise BRCLError(f"{fault} Check the layout and the system, or fit on this shape.")
        warn(
            f"{fault} Its encoder reads any shape, but its head saw only one. Check the layout, "
            "or fit on this shape."
        )

    def _spectra(self, parts: Tensor) -> Spectra:
        return Spectra(parts if self.gain else levelled(parts), self.origin.panel)

    def _blocks(self, spectra: Spectra) -> Blocks:
        blocks: Blocks = self.features(spectra)
        if ENCODER in self.head.blocks and self.encoder is not None:
            blocks[ENCODER] = (
                self.encoder.from_parts(spectra.parts).float()
                if isinstance(self.encoder, Encoder | Formula)
                else represent(self.encoder, torch.view_as_complex(spectra.parts))
            )
        return blocks

    def from_parts(self, parts: Tensor) -> Tensor:
        """Values, or a score for each class, from ``(N, subcarriers, rx, tx, 2)`` real parts."""
        return self._shaped(self.head(self._blocks(self._spectra(parts))))

    def _shaped(self, outputs: Tensor) -> Tensor:
        if self.target.classes:
            return outputs.float()
        outputs = self.target.values(outputs)
        outputs = outputs[:, 0] if self.target.flat else outputs
        return outputs.float() if self.target.single else outputs

    def _signs(self, spectra: Spectra) -> tuple[Tensor, Tensor]:
        """Each way in which a sample is unfamiliar, and its nearest stored sample."""
        if self.familiarity and spectra.shape == self.origin.shape:
            return self.familiarity(spectra)
        signs, head = spectra.x.new_zeros(len(spectra.x), len(SIGNS)), self.head.heads[0]
        assert isinstance(head, KernelHead)
        if spectra.shape != self.origin.shape:
            signs[:, 0] = torch.inf
        else:  # a file of format 1 knows only the spread of the gains
            signs[:, LEVEL] = (spectra.log_gain - head.mean[-1]) * head.scale[-1] / (3 * head.width)
        return signs, signs[:, 0]

    def _open(self, csi: AnySource, key: Names, layout: Names) -> CSIData:
        """Open ``csi``. An array that fits two layouts gets the one that looks more familiar."""

        def novelty(data: CSIData) -> float:
            some = data.fetch(np.arange(min(len(data), 32)), next(self.head.buffers()).device)
            return self._signs(self._spectra(as_real(some)))[0][:, 0].nanmean().item()

        data = self.origin.open(csi, key, layout, novelty)
        self.check_shape(data.shape)
        if isinstance(self.encoder, Encoder):
            self.encoder.check_source(data)
        return data

    def _batch(self, csi: Tensor, factors: list[Tensor] | None) -> Blocks:
        spectra = self._spectra(as_real(csi))
        blocks, found = self._blocks(spectra), {}
        if factors is None:
            found["outputs"] = self.head(blocks)
        else:
            found["outputs"], found["spreads"] = self.head.with_spread(blocks, factors)
        found["finite"], found["live"] = usable(csi)
        found["signs"], found["neighbours"] = self._signs(spectra)
        return {name: value.cpu() for name, value in found.items()}

    @default_torch_mode()
    def _run(
        self, csi: AnySource, key: Names, layout: Names, spreads: bool = False, warns: bool = True
    ) -> Blocks:
        """The outputs, the signs and perhaps the spreads, with NaN for an unusable sample."""
        device = next(self.head.buffers()).device
        if isinstance(csi, Tensor | np.ndarray) and not layout and csi.ndim == 4 and not len(csi):
            nothing = self.head.heads[0].weights[:0].cpu()  # type: ignore[index]
            return {"outputs": nothing, "signs": nothing, "spreads": nothing[:, 0]}
        with frozen(self), full_precision(device):
            data = self._open(csi, key, layout)
            size = batch_size_of(self.encoder or self, data, device)
            factors = self.head.factors() if spreads else None
            total = math.ceil(len(data) / size)
            batches = progress(data.batches(size, device), "predicting", total, delay=1)
            found = joined(self._batch(batch, factors) for batch in batches)
        finite, live, neighbours = (found.pop(name) for name in ("finite", "live", "neighbours"))
        broken, zero = (~finite).nonzero()[:, 0].tolist(), (~live).nonzero()[:, 0].tolist()
        warn_unusable(data.name, broken, zero, "they get no prediction")
        if warns and data.shape == self.origin.shape:
            signs, known = found["signs"][finite & live], self.familiarity
            shift_db = known.shift_db(signs, neighbours[finite & live]) if known else 0.0
            warn_of_unfamiliar(data.name, signs, len(known.stored) if known else 100, shift_db)
        for value in found.values():
            value[~(finite & live)] = torch.nan
        return found

    def scores(self, csi: AnySource, key: Names = None, layout: Names = None) -> Tensor:
        """The values of a regression, or a score for each class, of which the highest wins.

        Args:
            csi, key, layout: as for :meth:`forward`.

        Returns:
            On the CPU, ``(N,)`` or ``(N, d)`` in the labels' unit, or ``(N, classes)`` in the order
            of ``target.classes``. A sample that is all zero or not finite gets NaN.
        """
        return self._shaped(self._run(csi, key, layout)["outputs"])

    def _labels(self, scores: Tensor) -> Tensor | np.ndarray:
        if not self.target.classes:
            return scores
        labels = np.array(self.target.classes)[scores.argmax(1).numpy()]
        if (missing := scores.isnan().any(1).numpy()).any():
            return np.where(missing, None, labels.astype(object))  # type: ignore[call-overload]
        return labels if labels.dtype.kind == "U" else torch.from_numpy(labels)

    def forward(
        self, csi: AnySource, key: Names = None, layout: Names = None
    ) -> Tensor | np.ndarray:
        """Predict the label of each sample.

        Args:
            csi: complex ``(N, subcarriers, rx, tx)`` in the unit of the fit, or any source.
            key: the array that holds the CSI, in a file with several; by default that of the fit.
            layout: the names of that array's axes; by default those of the fit.

        Returns:
            For values, ``(N,)`` or ``(N, d)`` in the labels' unit, with NaN for an unusable sample.
            For classes, ``(N,)`` labels as they were given: a tensor of numbers or a numpy array of
            text. If a sample is unusable, they are an array of objects with None in its place.
        """
        return self._labels(self.scores(csi, key, layout))

    def _assessed(
        self, csi: AnySource, key: Names, layout: Names, warns: bool
    ) -> tuple[Tensor, pd.DataFrame]:
        if self.calibration is None:
            raise BRCLError(
                "This predictor was saved by an earlier release, and holds no record of its "
                "errors. Fit it again to assess its predictions."
            )
        found = self._run(csi, key, layout, spreads=not self.target.classes, warns=warns)
        table = pd.DataFrame({"familiar": (found["signs"].abs() <= 1).all(1).numpy()})
        if self.target.classes:
            table["confidence"] = self.calibration.confidence(found["outputs"]).numpy()
        else:
            table["radius"] = self.calibration.factor * found["spreads"].numpy()
        if self.label_next:
            warn(
                "The labels of this predictor cover only part of its site, so the "
                f"{table.columns[-1]} holds only near them, also for familiar samples. Its verdict "
                "names samples that are worth labelling."
            )
        return found["outputs"], table.rename_axis("index")

    def assess(self, csi: AnySource, key: Names = None, layout: Names = None) -> pd.DataFrame:
        """How sure each prediction is.

        The radius and the confidence come from cross-validation. They assume that the labelled
        samples are a fair draw from those that you predict. Where the labels cover only part of a
        site they promise nothing for the rest, even for samples that are familiar.

        Args:
            csi, key, layout: as for :meth:`forward`.

        Returns:
            A row for each sample. ``familiar`` says whether it is like the samples that the fit
            saw, labelled or not. For values, ``radius`` is the distance from the prediction, in the
            labels' unit, that holds the true value for 9 in 10 familiar samples. For classes,
            ``confidence`` is the chance that the class of a familiar sample is right.
        """
        return self._assessed(csi, key, layout, warns=False)[1]

    def predict_and_assess(
        self, csi: AnySource, key: Names = None, layout: Names = None
    ) -> tuple[Tensor | np.ndarray, pd.DataFrame]:
        """What :meth:`forward` and :meth:`assess` give, from one pass over the samples.

        Args:
            csi, key, layout: as for :meth:`forward`.
        """
        outputs, table = self._assessed(csi, key, layout, warns=True)
        return self._labels(self._shaped(outputs)), table

    def require_own_encoder(self, purpose: str) -> None:
        """Refuse an encoder that brcl cannot build again."""
        if not isinstance(self.encoder, Encoder | Formula | None):
            raise BRCLError(
                f"A predictor on your own module {type(self.encoder).__name__} cannot be "
                f"{purpose}, since a file holds no code. Use an encoder of brcl or a control's "
                "name."
            )

    def save(self, path: str | Path) -> None:
        """Write one safetensors file that holds all of it, with a checksum and no pickle.

        Args:
            path: the file, such as ``where.safetensors``. :func:`load_predictor` opens it.
        """
        self.require_own_encoder("saved")
        description = storage.describe_parts(self.features, self.head.members, self.familiarity)
        description |= {
            "encoder": storage.describe_encoder(self.encoder),
            "calibration": self.calibration and self.calibration._asdict(),
            "gain": self.gain,
            "target": asdict(self.target),
            "origin": self.origin.description(),
            "report": self.report.to_dict("split"),
            "verdict": self.verdict,
            "left_out": self.left_out,
            "label_next": self.label_next,
        }
        version = storage.version_for(self, self.origin)
        storage.write_file(Path(path).expanduser(), version, description, self.state_dict())


@default_torch_mode()
def load_predictor(path: str | Path, trust: Trust = None) -> Predictor:
    """Open a predictor, on the CPU. A file that does not match its checksum is refused.

    Args:
        path: a file that :meth:`Predictor.save` wrote, or the ``out`` folder of a fit.
        trust: if its encoder has a backbone of your own: the name of that module, or the class.
    """
    if not holds_predictor(path):
        raise BRCLError(
            f"{path} is not a predictor. Name the out folder of a fit that has finished, or a file "
            "that Predictor.save wrote. An encoder becomes one through brcl fit."
        )
    path = Path(path).expanduser()
    path = path / PREDICTOR_FILE if path.is_dir() else path
    with reading(path, "Restore it, or fit again."):
        description, tensors = storage.read_file(path)
        encoder, calibration = description["encoder"], description["calibration"]
        predictor = Predictor(
            storage.encoder_of(encoder, trust, path) if encoder else None,
            storage.stack_of(description, tensors),
            Target(**description["target"]),
            Origin.described(description["origin"]),
            pd.DataFrame(**description["report"]).rename_axis("features"),
            description["verdict"],
            features=storage.features_of(description, tensors, trust, path),
            familiarity=storage.familiarity_of(description, tensors),
            calibration=Calibration(**calibration) if calibration else None,
            gain=description["gain"],
            left_out=description.get("left_out", ()),
            label_next=description.get("label_next", ()),
        )
        predictor.load_state_dict(tensors, strict=True)
    return predictor.eval()
