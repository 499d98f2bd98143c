"""Labels in three steps: read any form as a plain table, align its rows, and type its columns."""

from brcl.labels.reading import read_labels
from brcl.labels.target import Kind, Labels, Target

__all__ = ["Kind", "Labels", "Target", "read_labels"]
