"""``brcl prepare``."""

from brcl._core.devices import announce_device
from brcl._core.settings import settings
from brcl.data import DataConfig, load_splits
from brcl.data.preparing import prepare_source


@settings
class Options:
    """The keys of the command.

    Attributes:
        data: the sources to prepare, and how they are read and split.
        device: where to compute the gain statistics: ``auto``, ``cpu``, ``cuda`` or ``cuda:1``.
    """

    data: DataConfig = DataConfig()
    device: str = "auto"


def execute(options: Options) -> None:
    """Prepare each source in turn, then the descriptor cache if one is asked for."""
    data, device = options.data, announce_device(options.device)
    for source in (*data.train, *data.test_sources):
        print(prepare_source(source, data).summary(), flush=True)
    splits = load_splits(data, one_shape=False)
    if len({store.data.shape for store in (*splits.train_stores, *splits.test_stores)}) > 1:
        print("These sources differ in shape, so only model=any_array pretrains on them together.")
        return
    stats = splits.gain_stats(device)
    print(
        f"Log gain of {len(splits.train):,} training samples, averaged over subcarriers: "
        f"mean {stats.mean.mean():.2f}, standard deviation {stats.std.mean():.2f}"
    )
    if data.cache != "none":
        splits.descriptor_cache(data)
        print(f"The {data.cache} cache is ready. Pretrain with the same data settings to use it.")
