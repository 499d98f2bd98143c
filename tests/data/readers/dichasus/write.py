"""Writes tiny.tfrecords with TensorFlow itself, in the form that DICHASUS's readers parse.

Three records of 2 antennas and 16 subcarriers. It was written with tensorflow-cpu 2.22.0, which
is no dependency: run this script in an environment of its own.
"""

from pathlib import Path

import numpy as np
import tensorflow as tf


def tensor(values, dtype):
    serialised = tf.io.serialize_tensor(tf.constant(values, dtype)).numpy()
    return tf.train.Feature(bytes_list=tf.train.BytesList(value=[serialised]))


def number(value):
    return tf.train.Feature(float_list=tf.train.FloatList(value=[value]))


with tf.io.TFRecordWriter(str(Path(__file__).with_name("tiny.tfrecords"))) as writer:
    for i in range(3):
        # The real part is the subcarrier's frequency, and the imaginary part names the antenna.
        csi = np.fft.fftfreq(16, 1 / 16) + 1j * (np.arange(2)[:, None] - 10 * i)
        features = {
            "csi": tensor(np.stack([csi.real, csi.imag], -1), tf.float32),
            "pos-tachy": tensor([i + 0.1, -2.0 * i, 0.5 + i], tf.float64),
            "cfo": tensor([10.0, -20.0], tf.float32),
            "snr": tensor([15.0, 16.0 + i], tf.float32),
            "gt-interp-age-tachy": number(0.0),
            "time": number(0.25 * i),
        }
        example = tf.train.Example(features=tf.train.Features(feature=features))
        writer.write(example.SerializeToString())
