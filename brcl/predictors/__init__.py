"""From CSI and a few labels of your own to a predictor, with an honest score."""

from brcl.labels import read_labels
from brcl.predictors.export import export_model
from brcl.predictors.fitting import fit
from brcl.predictors.predictor import Predictor, load_predictor

__all__ = ["Predictor", "export_model", "fit", "load_predictor", "read_labels"]
