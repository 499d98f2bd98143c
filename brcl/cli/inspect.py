"""``brcl inspect``."""

from pathlib import Path

from brcl._core.devices import announce_device
from brcl._core.errors import BRCLError
from brcl._core.settings import Text, settings
from brcl.cli.source import SourceOptions
from brcl.data import open_csi
from brcl.data.inspection import describe_files, survey
from brcl.data.sources import array_files
from brcl.plots import plot_survey, save_figure


@settings
class Options(SourceOptions):
    """The keys of the command.

    Attributes:
        out: the PNG file for the picture of the source. None is ``NAME_inspect.png``.
    """

    out: Text | None = None


def execute(options: Options) -> None:
    """List what a source holds and, if it opens, survey its samples."""
    source = options.located("inspect")
    if options.out and Path(options.out).suffix.lower() != ".png":
        raise BRCLError(f"out={options.out} must name a .png file.")
    if files := array_files(source.path):
        print(describe_files(*files[1:]), flush=True)
    try:
        data = open_csi(source, system=options.own_system)
    except BRCLError as error:
        if source.layout or not files:
            raise
        print(f"\nTo open it: {error}")  # with no layout, the listing is what was asked for
        return
    announce_device("cpu")
    found, out = survey(data), Path(options.out or f"{data.name}_inspect.png").expanduser()
    print(found)
    save_figure(plot_survey(found), out)
    print(f"The magnitudes, the delay profile and the beam profile are drawn in {out}")
