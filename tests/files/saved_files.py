"""Files as other programs write them."""

import itertools
import struct

import h5py
import numpy as np

from sdvb_torch.files.channels import ChannelFile, read_channels

OBJECT_HANDLE = np.array([0xDD000000, 2, 1, 1, 1, 1], "<u4")


def read(path, variable=None, axes=None, antennas=16, users=4, seed=0, **settings):
    return read_channels(
        ChannelFile(str(path), antennas, users, variable, axes, **settings), seed
    ).matrices.numpy()


def save_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        file.update(variables)


def save_v73(path, variables):
    """A dict is a struct, a list a cell array, a tuple of dicts a struct array, and bytes a `string`."""
    numbers = itertools.count()

    def references(members):
        return np.array([[put(file.require_group("#refs#"), str(next(numbers)), m).ref] for m in members])

    def put(group, name, value):
        if isinstance(value, dict | tuple):
            item, kind = group.create_group(name), "struct"
            for key in value if isinstance(value, dict) else ():
                put(item, key, value[key])
            for key in value[0] if isinstance(value, tuple) else ():
                item.create_dataset(key, data=references(m[key] for m in value), dtype=h5py.ref_dtype)
        elif isinstance(value, list):
            item, kind = group.create_dataset(name, data=references(value), dtype=h5py.ref_dtype), "cell"
        elif isinstance(value, bytes):
            item, kind = group.create_dataset(name, data=OBJECT_HANDLE[None]), "string"
        elif isinstance(value, str):
            item, kind = group.create_dataset(name, data=np.array([[ord(c)] for c in value], "u2")), "char"
        else:
            values, kind = np.atleast_2d(value).T, "double"
            if np.iscomplexobj(values):
                values = np.rec.fromarrays([values.real, values.imag], names="real,imag")
            item = group.create_dataset(name, data=values)
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def append_string(path, name):
    """To a v7 file, as MATLAB stores text in double quotes: an opaque object around a handle."""

    def tagged(kind, *parts):
        body = b"".join(parts)
        return struct.pack("<II", kind, len(body)) + body.ljust(-(-len(body) // 8) * 8, b"\0")

    def flags(code):
        return tagged(6, struct.pack("<II", code, 0))

    handle = tagged(
        14, flags(13), tagged(5, struct.pack("<ii", 6, 1)), tagged(1), tagged(6, OBJECT_HANDLE.tobytes())
    )
    with open(path, "ab") as stream:
        stream.write(tagged(14, flags(17), *(tagged(1, word) for word in (name, b"MCOS", b"string")), handle))
