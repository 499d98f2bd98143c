"""``brcl compare``."""

from pathlib import Path
from typing import Literal

from brcl._core.files import folder_from
from brcl._core.settings import Text, settings
from brcl.cli.arguments import items_of
from brcl.cli.evaluate import typed_data
from brcl.cli.options import Modules, part_of
from brcl.comparing.comparison import MARKDOWN, compare
from brcl.comparing.table import Columns
from brcl.data import DataConfig
from brcl.evaluation.config import EvalConfig
from brcl.parts import PartList
from brcl.plots.layout import Style
from brcl.runs.folder import MANIFEST


@settings
class Options(EvalConfig):
    """The keys of the command.

    Attributes:
        runs: run folders, folders that hold runs at any depth, or patterns such as
            ``runs/brcl-*``. Put commas between several. ``[]`` scores only ``encoders``.
        out: the folder for the table and the figures.
        baseline: the row that differences are taken from: a method, a control, a run's folder,
            or settings such as ``brcl,method.alpha=0.5``. None is the first method's row that is
            nearest to the default settings.
        data: the sources on which heads learn and are tested. Keys left out are each run's own.
        trust: the modules whose code the runs may import, such as ``mine``. A run needs it if its
            backbone or its observation is not built in, unless a task or control is of that module.
        encoders: further rows that are no runs: encoder files, or modules of your own, as in
            ``[{name:LWM,_target_:mine.LWM,trained_on:DeepMIMO}]``.
        against: ``study`` scores as the published study did, and adds its eight methods.
        names: new labels for rows, each chosen as ``baseline`` is: ``{brcl:Paper,simclr:Theirs}``.
        columns: a column for each value of this. ``protocol`` scores frozen and fine-tuned.
        cost: add each network's parameters, and its operations and time for one sample.
        style: the figures fit a ``column`` or a ``page`` of a journal, or a ``screen``.
    """

    runs: Text | tuple[Text, ...] = "runs"
    out: Text = "runs/table"
    baseline: Text | None = None
    data: DataConfig = DataConfig()
    trust: Modules = ()
    encoders: PartList = ()
    against: Literal["study"] | None = None
    names: dict[Text, Text] | None = None
    columns: Columns | None = None
    cost: bool = False
    style: Style = "column"


def execute(options: Options) -> None:
    """Score what is missing, and print the table."""
    out, runs = folder_from(options.out), options.runs
    if options.encoders and runs == Options.runs and not any(Path("runs").rglob(MANIFEST)):
        runs = ()
    if isinstance(runs, str) and not Path(runs).expanduser().exists():
        runs = tuple(filter(None, items_of(runs)))
    compare(
        runs,
        part_of(options, EvalConfig),
        out=out,
        trust=options.trust,
        baseline=options.baseline,
        data=typed_data(options.data),
        encoders=options.encoders,
        against=options.against,
        names=options.names,
        columns=options.columns,
        cost=options.cost,
        style=options.style,
    )
    print(f"\n{(out / MARKDOWN).read_text(encoding='utf-8')}")
    print(f"table.csv, table.md, table.tex and the figures are in {out}")
