"""Named arrays in one .npz file: written whole or not at all, and read with every checksum and no pickle."""

import contextlib
import io
import os
import shutil
import struct
import uuid
import zipfile
from typing import IO, Any

import numpy as np

File = str | os.PathLike[str] | IO[bytes]

_END_RECORD, _COUNT_OFFSET = b"PK\x05\x06", 10  # where a zip file states the number of its members


def _is_path(file: Any, method: str) -> bool:
    """Whether `file` is a path. If not, it must be a binary file with that method."""
    if isinstance(file, str | os.PathLike):
        return True
    if isinstance(file, io.TextIOBase) or not hasattr(file, method):
        raise TypeError(f"`file` must be a path, or a file opened in binary mode; got {type(file).__name__}.")
    return False


def describe(file: Any) -> str:
    """The file, as an error names it."""
    name = os.fspath(file) if isinstance(file, str | os.PathLike) else getattr(file, "name", None)
    return f"`file` {name!r}" if isinstance(name, str) else "`file`"


def _replace(path: str, content: bytes) -> None:
    """Writes a new file beside `path` and renames it, which either happens whole or not at all."""
    draft = os.path.join(os.path.dirname(path), f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as stream:
            if os.path.isfile(path):
                shutil.copymode(path, draft)
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, path)
    except OSError as error:
        if error.filename == draft:
            raise OSError(error.errno, error.strerror, path) from None
        raise
    finally:
        with contextlib.suppress(OSError):
            os.remove(draft)


def write_arrays(file: Any, arrays: dict[str, Any]) -> None:
    """Writes to exactly that path, or to the open file. Nothing is written until all is ready."""
    is_path, buffer = _is_path(file, "write"), io.BytesIO()
    np.savez(buffer, **arrays)
    if not is_path:
        file.write(buffer.getvalue())
    elif os.path.exists(file) and not os.path.isfile(file):  # a pipe or a device must not be replaced
        with open(file, "wb") as stream:
            stream.write(buffer.getvalue())
    else:
        _replace(os.path.realpath(file), buffer.getvalue())


def _parse(content: bytes) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        # The directory has no checksum, and zipfile does not notice when a bad length in it hides members.
        (count,) = struct.unpack_from("<H", content, content.rindex(_END_RECORD) + _COUNT_OFFSET)
        if count != min(len(archive.namelist()), 0xFFFF):
            raise zipfile.BadZipFile(f"its directory lists {len(archive.namelist())} of {count} members")
        # A member is read to its end before NumPy sees it, since only that tests its checksum.
        return {
            name.removesuffix(".npy"): np.lib.format.read_array(
                io.BytesIO(archive.read(name)), allow_pickle=False
            )
            for name in archive.namelist()
        }


def read_arrays(file: Any) -> dict[str, np.ndarray]:
    """The arrays by name. Raises `ValueError` for anything but a sound .npz file of plain arrays."""
    if _is_path(file, "read"):
        with open(file, "rb") as stream:
            content = stream.read()
    else:
        content = file.read()
    if not content:
        raise ValueError(f"{describe(file)} is empty, or was already read to its end.")
    try:
        return _parse(content)
    except MemoryError:
        raise
    except Exception as error:  # zipfile, its codecs and NumPy have a dozen types between them for bad bytes
        raise ValueError(
            f"{describe(file)} is damaged, or is not a saved state: it cannot be read as an .npz file of "
            f"plain arrays ({error})."
        ) from error
