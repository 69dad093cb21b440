"""Files as the releases stored them."""

import lzma
from pathlib import Path


def unpacked(name, path):
    path.write_bytes(
        lzma.decompress((Path(__file__).parent / "formats" / f"{name}.h5.xz").read_bytes())
    )
    return path
