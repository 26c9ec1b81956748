"""Decodes the arrays of VTK's XML files, which are text, base64 or raw bytes, and may be compressed."""

import base64
import lzma
import re
import zlib
from collections.abc import Callable
from xml.etree.ElementTree import Element

import numpy as np

from codesign.errors import require
from codesign.formats.meshes.scanning import decoded, numbers, require_size

TOO_SHORT = "has an array with fewer values than it announces. Export it again."


def _from_lz4(block: bytes, size: int) -> bytes:
    """Decompress an LZ4 block, in which literal bytes alternate with copies of earlier output."""
    output, at = bytearray(), 0

    def extended(length: int) -> int:
        nonlocal at
        while True:
            length += block[at]
            at += 1
            if block[at - 1] < 255:
                return length

    while len(output) < size:
        literals, copied = divmod(block[at], 16)
        at += 1
        if literals == 15:
            literals = extended(literals)
        output += block[at : at + literals]
        at += literals + 2
        if at > len(block):
            break
        distance = block[at - 2] + 256 * block[at - 1]
        copied = min(size, 4 + (extended(copied) if copied == 15 else copied))
        if copied < distance:
            output += output[-distance : copied - distance]
        else:  # the copy runs into its own output, and so repeats
            output += (output[-distance:] * (copied // distance + 1))[:copied]
    return bytes(output)


DECOMPRESSORS: dict[str, Callable[[bytes, int], bytes]] = {
    "vtkZLibDataCompressor": lambda block, size: zlib.decompressobj().decompress(block, size + 1),
    "vtkLZMADataCompressor": lambda block, size: lzma.LZMADecompressor().decompress(block, size + 1),
    "vtkLZ4DataCompressor": _from_lz4,
}


class Arrays:
    """Decodes the arrays of one file, given its root element and its appended data."""

    def __init__(self, root: Element, appended: memoryview, is_base64: bool) -> None:
        self._appended, self._is_base64 = appended, is_base64
        self._is_big_endian = root.get("byte_order") == "BigEndian"
        self._header = self._dtype(root.get("header_type", "UInt32"))
        self._compressor = root.get("compressor")
        offsets = sorted({int(array.attrib["offset"]) for array in root.findall(".//*[@offset]")})
        self._ends = dict(zip(offsets, [*offsets[1:], len(appended)], strict=False))

    def values(self, array: Element, count: int) -> np.ndarray:
        """Return an array's values, which must be at least `count`."""
        kind = array.attrib["type"]
        dtype = self._dtype("UInt8" if kind in ("String", "Bit") else kind)
        is_text = array.get("format", "ascii").lower() == "ascii"
        if is_text:
            values = numbers(_own_text(array), dtype.newbyteorder("=") if dtype.kind == "f" else np.int64)
        else:
            values = np.frombuffer(self._bytes(array), dtype).astype(dtype.newbyteorder("="), copy=False)
        if kind == "String":
            values = np.array(decoded(values.astype(np.uint8).tobytes()).split("\0"))
        elif kind == "Bit" and not is_text:
            values = np.unpackbits(values)
        require(len(values) >= count, "", TOO_SHORT)
        return values[:count]

    def _dtype(self, kind: str) -> np.dtype:
        return np.dtype(kind.lower()).newbyteorder(">" if self._is_big_endian else "<")

    def _bytes(self, array: Element) -> bytes:
        if array.attrib["format"].lower() == "appended":
            offset = int(array.attrib["offset"])
            stored = bytes(self._appended[offset : self._ends[offset]])
            stored = _from_base64(stored) if self._is_base64 else stored
        else:
            stored = _from_base64(_own_text(array))
        first, width = int(np.frombuffer(stored, self._header, 1)[0]), self._header.itemsize
        return self._decompressed(stored, first) if self._compressor else stored[width : width + first]

    def _decompressed(self, stored: bytes, count: int) -> bytes:
        """Join `count` blocks. Their header gives that count, their size, the last one's, and each compressed size."""
        message = f"is compressed by {self._compressor!r:.40}, which cannot be read. Save it with zlib."
        require(self._compressor in DECOMPRESSORS, "", message)
        _, size, last, *lengths = np.frombuffer(stored, self._header, 3 + count).tolist()
        require_size(size * (count - 1) + (last or size))
        blocks, at = [], (3 + count) * self._header.itemsize
        for length in lengths:
            blocks.append(DECOMPRESSORS[str(self._compressor)](stored[at : at + length], size))
            at += length
        return b"".join(blocks)


def _own_text(array: Element) -> bytes:
    """Return the text of an array, without that of the information keys inside it."""
    return " ".join([array.text or "", *(child.tail or "" for child in array)]).encode()


def _from_base64(text: bytes) -> bytes:
    """Decode base64 that may have padding in its middle, since a header and its data can be encoded apart."""
    ends = [padding.end() for padding in re.finditer(rb"==?", text)]
    return b"".join(base64.b64decode(text[start:end]) for start, end in zip([0, *ends], [*ends, None], strict=True))
