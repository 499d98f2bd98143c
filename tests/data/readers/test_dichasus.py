"""DICHASUS records, on a file that TensorFlow wrote: see dichasus/write.py."""

import gzip
import pickle
import struct
from pathlib import Path

import numpy as np
import pytest

from brcl import BRCLError
from brcl.data import open_csi
from brcl.data.readers.array_files import list_arrays
from brcl.data.readers.dichasus import _checksum
from brcl.predictors import read_labels

TINY = Path(__file__).parent / "dichasus/tiny.tfrecords"
RAW = TINY.read_bytes()
SIZE = len(RAW) // 3
MESSAGE = RAW[12 : SIZE - 4]
# (sample, subcarrier, rx, tx). The real part is the frequency, which must rise.
CSI = np.arange(-8, 8)[:, None, None] + 1j * (np.arange(2) - 10 * np.arange(3).reshape(3, 1, 1, 1))


def record(message, length=None):
    header = struct.pack("<Q", length or len(message))
    return b"".join(part + struct.pack("<I", _checksum(part)) for part in (header, message))


def test_it_opens_with_no_key_or_layout_and_its_subcarriers_rise():
    data = open_csi(TINY)
    assert np.array_equal(data[:], CSI)
    assert np.array_equal(pickle.loads(pickle.dumps(data))[[2, 0]], CSI[[2, 0]])
    assert np.allclose(open_csi(TINY, layout="amplitude")[:], abs(CSI))
    assert open_csi(TINY, layout="sample,rx,subcarrier", select="subcarrier=::4").shape == (4, 2, 1)
    contents = list_arrays(TINY)
    assert contents.first("time").read().tolist() == [0, 0.25, 0.5]
    assert contents.first("snr").read().tolist() == [[15, 16], [15, 17], [15, 18]]


def test_positions_are_labels_in_one_file_and_in_a_folder(tmp_path):
    want = np.array([[0.1, 0, 0.5], [1.1, -2, 1.5], [2.1, -4, 2.5]])
    (tmp_path / "a.tfrecords").write_bytes(2 * RAW)
    (tmp_path / "b.tfrecords").write_bytes(record(MESSAGE.replace(b"pos-tachy", b"pos-lidar")))
    for source, rows in (
        (tmp_path / "a.tfrecords", [0, 1, 2] * 2),
        (tmp_path, [0, 1, 2] * 2 + [0]),
    ):
        table = read_labels(source, "position").sort_index().drop(columns="group")
        assert np.array_equal(table, want[rows])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "record 0 .*cut off"),
        (RAW[:-1], "record 2 .*cut off"),
        (RAW + b"\1\2", "record 3 .*cut off"),
        (RAW + record(b"", 2**62), "record 3 .*cut off"),
        (RAW[:SIZE] + b"\xff" + RAW[SIZE + 1 :], "record 1 .*header"),
        (RAW[:-50] + b"\xff" + RAW[-49:], "record 2 .*checksum"),
        (RAW + record(MESSAGE[:-9]), "record 3 .*tf.train.Example"),
        (RAW + record(b"\xff" * 99), "record 3 .*tf.train.Example"),
        (RAW + record(MESSAGE.replace(b"csi", b"abc")), "record 3 .*csi"),
        (record(MESSAGE.replace(b"csi", b"abc")), r"DICHASUS.* abc \(2, 16, 2\)"),
        (gzip.compress(RAW), "gunzip"),
    ],
    ids=range(11),
)
def test_a_cut_off_or_malformed_record_is_named(tmp_path, content, cause):
    (tmp_path / "h.tfrecords").write_bytes(content)
    with pytest.raises(BRCLError, match=cause):
        open_csi(tmp_path / "h.tfrecords")[:]


def test_any_changed_byte_of_a_message_gives_csi_or_a_refusal(tmp_path):
    outcomes = set()
    for at in range(len(MESSAGE)):
        changed = MESSAGE[:at] + bytes([MESSAGE[at] ^ 0x8F]) + MESSAGE[at + 1 :]
        (tmp_path / "h.tfrecords").write_bytes(record(changed))
        try:
            outcomes.add(open_csi(tmp_path / "h.tfrecords").shape)
        except BRCLError:
            outcomes.add("refused")
    assert outcomes == {(16, 1, 2), "refused"}
