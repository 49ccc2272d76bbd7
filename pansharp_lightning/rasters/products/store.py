"""Folders and archives, listed and read in one way. Nothing is unpacked."""

import gzip
import os
import re
import tarfile
import zipfile
import zlib
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

from pansharp_lightning.errors import UserError

Name = PurePosixPath
"""A file's path from the top of its store."""

RASTER_SUFFIXES = (".tif", ".tiff", ".jp2", ".ntf", ".nitf")
METADATA_SUFFIXES = (".txt", ".json", ".xml", ".imd", ".til", ".rpb")
METADATA_LIMIT = 64 * 2**20
"""Bytes. Real metadata files have up to a few megabytes."""
AGAIN = "Copy or download the product again."


class Store(ABC):
    """The files under `path`. Only listed files can be reached, whatever a metadata file points to."""

    def __init__(self, path: Path, names: Iterable[Name]) -> None:
        self.path = path
        self.names = sorted(name for name in set(names) if not any(map(_hidden, name.parts)))
        self._listed = set(self.names)
        self._by_lower_case = {str(name).lower(): name for name in self.names}
        self._by_folder: dict[Name, list[Name]] = defaultdict(list)
        for name in self.names:
            self._by_folder[name.parent].append(name)

    def beside(self, name: Name) -> list[Name]:
        """The files in the same folder."""
        return self._by_folder[name.parent]

    def resolve(self, origin: Name, reference: str) -> Name | None:
        """The file that the file `origin` refers to, in any letter case."""
        name = origin.parent / reference.replace("\\", "/")
        return name if name in self._listed else self._by_lower_case.get(str(name).lower())

    def label(self, name: Name) -> str:
        """The file's name in messages."""
        return str(self.path / name)

    @abstractmethod
    def read(self, name: Name, size: int = METADATA_LIMIT) -> bytes:
        """The first `size` bytes of a metadata file."""

    @abstractmethod
    def source(self, name: Name) -> str:
        """The path by which GDAL opens the file."""

    @abstractmethod
    def local(self, names: Iterable[Name]) -> tuple[str, ...]:
        """The files on disk that hold these."""


class Folder(Store):
    """The files in a folder (`depth` 0) and in its subfolders, down to `depth`."""

    def __init__(self, path: Path, depth: int = 0, files: Iterable[Path] | None = None) -> None:
        """`files` are the ones under `path`, where they have been listed already."""
        listed = None if files is None else (Name(*file.relative_to(path).parts) for file in files)
        super().__init__(path, _walk(path, Name(), depth) if listed is None else listed)

    def read(self, name: Name, size: int = METADATA_LIMIT) -> bytes:
        try:
            with (self.path / name).open("rb") as file:
                return file.read(size)
        except OSError as error:
            raise UserError(
                f"{self.label(name)} cannot be read: {error.strerror}. Check the file."
            ) from error

    def source(self, name: Name) -> str:
        return str(self.path.absolute() / name)

    def local(self, names: Iterable[Name]) -> tuple[str, ...]:
        return tuple(sorted({self.source(name) for name in names}))


def _walk(root: Path, folder: Name, depth: int) -> Iterator[Name]:
    try:
        entries = [entry for entry in os.scandir(root / folder) if not _hidden(entry.name)]
    except OSError as error:
        if folder.parts:  # a locked subfolder, such as lost+found, is no reason to stop
            return
        raise UserError(f"The folder {root} cannot be read: {error.strerror}. Check the path.") from error
    for entry in entries:
        try:
            is_file, is_folder = entry.is_file(), entry.is_dir()
        except OSError:  # a link that loops
            continue
        if is_file:
            yield folder / entry.name
        elif is_folder and depth > 0 and not _leads_back(root / folder, entry):
            yield from _walk(root, folder / entry.name, depth - 1)


def _leads_back(folder: Path, entry: os.DirEntry[str]) -> bool:
    return entry.is_symlink() and folder.resolve().is_relative_to(Path(entry.path).resolve())


def _hidden(part: str) -> bool:
    """Also the shadow copies that macOS adds to archives and shared drives."""
    return part.startswith(".") or part == "__MACOSX"


class _Archive(Store):
    prefix: str

    def source(self, name: Name) -> str:
        return f"{self.prefix}{self.path.absolute().as_posix()}/{name}"

    def local(self, names: Iterable[Name]) -> tuple[str, ...]:
        return (str(self.path.absolute()),)


class _Zip(_Archive):
    prefix = "/vsizip/"

    def __init__(self, path: Path) -> None:
        with _intact(path), zipfile.ZipFile(path) as archive:
            self._members = {_name(item.filename): item for item in archive.infolist() if not item.is_dir()}
        if any(item.flag_bits & 1 for item in self._members.values()):
            raise UserError(f"{path} is protected by a password. Unpack it, and give the folder.")
        super().__init__(path, self._members)

    def read(self, name: Name, size: int = METADATA_LIMIT) -> bytes:
        with _intact(self.path), zipfile.ZipFile(self.path) as archive:
            try:
                with archive.open(self._members[name]) as file:
                    return file.read(size)
            except NotImplementedError as error:
                raise UserError(
                    f"{self.path} is compressed in an unusual way. Unpack it, and give the folder."
                ) from error


class _Tar(_Archive):
    """A compressed tar can only be read from its start, so the metadata is kept while listing it."""

    prefix = "/vsitar/"

    def __init__(self, path: Path) -> None:
        compressed = path.suffix.lower() != ".tar"
        if compressed:  # or GDAL leaves a .properties file beside the archive, from whichever thread reads it
            os.environ.setdefault("CPL_VSIL_GZIP_WRITE_PROPERTIES", "NO")
        self._content: dict[Name, bytes] = {}
        with _intact(path):
            self._check_suffix(path, compressed)
            with (
                gzip.open(path) if compressed else path.open("rb") as stream,
                tarfile.open(fileobj=stream, mode="r:") as archive,
            ):
                for item in archive:
                    if item.isfile() and (file := archive.extractfile(item)):
                        name = _name(item.name)
                        wanted = name.suffix.lower() in METADATA_SUFFIXES
                        self._content[name] = file.read(METADATA_LIMIT) if wanted else b""
                # tarfile takes a cut or garbled header for the end, which really is two blocks of zeros.
                if stream.tell() < archive.offset + tarfile.BLOCKSIZE or any(stream.read(tarfile.BLOCKSIZE)):
                    raise EOFError("it ends early")
                while compressed and stream.read(2**20):  # gzip checks its sum at the very end
                    pass
        super().__init__(path, self._content)

    @staticmethod
    def _check_suffix(path: Path, compressed: bool) -> None:
        """Browsers sometimes decompress a download and keep its name. GDAL goes by the name."""
        with path.open("rb") as file:
            head = file.read(tarfile.BLOCKSIZE)
        if compressed and head[257:262] == b"ustar":
            raise UserError(f"{path} is a tar file without compression. Rename it to end in .tar.")
        if not compressed and head.startswith(b"\x1f\x8b"):
            raise UserError(f"{path} is a compressed tar file. Rename it to end in .tar.gz.")

    def read(self, name: Name, size: int = METADATA_LIMIT) -> bytes:
        return self._content[name][:size]


_ARCHIVES: dict[str, type[_Zip | _Tar]] = {".zip": _Zip, ".tar": _Tar, ".tar.gz": _Tar, ".tgz": _Tar}


def is_archive(name: str) -> bool:
    return name.lower().endswith(tuple(_ARCHIVES))


def open_archive(path: Path) -> Store:
    return next(kind for suffix, kind in _ARCHIVES.items() if path.name.lower().endswith(suffix))(path)


def in_archive(source: str) -> tuple[Path, Name] | None:
    """The archive on disk, and the file in it, that a path of GDAL's stands for."""
    match = re.fullmatch(r"/vsi(?:zip|tar)/\{?(.+?\.(?:zip|tar|tar\.gz|tgz))\}?/(.+)", source, re.IGNORECASE)
    archive = match and local_file(match[1])
    return (archive, _name(match[2])) if match and archive else None


def _name(member: str) -> Name:
    return Name(member.replace("\\", "/"))


@contextmanager
def _intact(path: Path) -> Iterator[None]:
    try:
        yield
    except PermissionError as error:
        raise UserError(f"{path} cannot be read: {error.strerror}. Check the file.") from error
    except (OSError, EOFError, UnicodeError, zlib.error, zipfile.BadZipFile, tarfile.TarError) as error:
        raise UserError(f"{path} is truncated or damaged ({error}). {AGAIN}") from error


def local_file(source: str) -> Path | None:
    """The file on disk that a raster's name stands for. None for URLs and GDAL's virtual paths."""
    if "://" in source or source.startswith(("/vsi", "<")):
        return None
    return Path(source) if os.path.isfile(source) else None  # noqa: PTH113 (Path's raises on a long name)


def file_name(source: str) -> str:
    """The last part of a path or URL."""
    path = source.partition("?")[0] if "://" in source else source
    return _name(path).name
