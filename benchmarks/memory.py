"""The memory of a step of 2,048 samples: the peak over two steps, less the process at rest.

Usage: MALLOC_MMAP_THRESHOLD_=65536 python benchmarks/memory.py [CHUNK_SIZE]

That variable makes malloc return what is freed, so that only memory in use counts. It needs Linux.
"""

import resource
import sys

import psutil
from step import make_trainer

from brcl.data import DataConfig, load_splits
from brcl.training import TrainConfig

data = DataConfig(max_train=4096)
splits = load_splits(data)
train = TrainConfig(batch_size=2048, chunk_size=int(sys.argv[1]) if sys.argv[1:] else None)
trainer = make_trainer(splits, splits.gain_stats(), data, train=train)
at_rest = psutil.Process().memory_info().rss
for step in range(2):  # the second also holds the optimiser's state
    trainer.step(step)
peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(f"{(peak - at_rest) / 1e9:.2f} GB, beside {at_rest / 1e9:.2f} GB at rest")
