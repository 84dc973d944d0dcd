"""HDF5 files, with the conventions of netCDF-4 and of MATLAB 7.3."""

import importlib
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchstap.io.arrays import Entry, compound, entry, full_shape, is_numeric, split_parts, unreadable
from torchstap.model import DataWarning

MAGIC = b"\x89HDF\r\n\x1a\n"
MATLAB_NUMBERS = {"double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}
PACKING = ("scale_factor", "add_offset")


def is_hdf5(path: Path) -> bool:
    """The signature follows a user block of 0, 512, 1024, … bytes."""
    with path.open("rb") as file:
        for offset in (0, *(512 << power for power in range((path.stat().st_size // 512).bit_length()))):
            file.seek(offset)
            if file.read(len(MAGIC)) == MAGIC:
                return True
    return False


def list_datasets(path: Path, matlab: bool) -> dict[str, Entry]:
    """Links are followed, but to other files only within the folder of `path`."""
    import h5py

    with suppress(ImportError):  # It registers more compression filters.
        importlib.import_module("hdf5plugin")
    with h5py.File(path, "r") as file:
        return dict(_Walk(path, matlab).group(file, "", (file,)))


class _Walk:
    def __init__(self, path: Path, matlab: bool) -> None:
        self.path, self.matlab = path, matlab
        self.seen: set[Any] = set()

    def group(self, group: Any, prefix: str, parents: tuple) -> Iterator[tuple[str, Entry]]:
        import h5py

        links = {name: group.get(name, getlink=True) for name in group if not (self.matlab and name.startswith("#"))}
        for name, link in sorted(links.items(), key=lambda item: not isinstance(item[1], h5py.HardLink)):
            path = prefix + name
            if isinstance(link, h5py.ExternalLink) and (obstacle := self._elsewhere(path, link.filename)):
                yield path, unreadable((), obstacle)
            elif (node := group.get(name)) is None:
                yield path, unreadable((), f"'{path}' in {self.path} is a link to {link.path}, which is gone")
            elif obstacle := self._elsewhere(path, str(Path(node.file.filename).resolve())):
                yield path, unreadable((), obstacle)
            else:
                yield from self.node(node, path, parents)

    def node(self, node: Any, name: str, parents: tuple) -> Iterator[tuple[str, Entry]]:
        import h5py

        if node in parents or "MATLAB_empty" in node.attrs or "MATLAB_sparse" in node.attrs:
            return
        if isinstance(node, h5py.Group):
            yield from self.group(node, f"{name}/", (*parents, node))
        elif not isinstance(node, h5py.Dataset) or not node.size:
            return
        elif self.matlab and h5py.check_dtype(ref=node.dtype):  # A cell, or one field of a struct array.
            for index, reference in enumerate(node[()].ravel()):
                yield from self.node(node.file[reference], f"{name}/{index}", (*parents, node))
        elif _text(node.attrs.get("MATLAB_class", "double")) in MATLAB_NUMBERS:
            alias = node.id in self.seen
            self.seen.add(node.id)
            yield from ((key, found._replace(alias=alias)) for key, found in self._arrays(node, name))

    def _arrays(self, node: Any, name: str) -> Iterator[tuple[str, Entry]]:
        """The data set itself, or each numeric field of a table."""
        for field in (None,) if is_numeric(node.dtype) else node.dtype.names or ():
            dtype = node.dtype if field is None else node.dtype[field]
            if is_numeric(dtype):
                shape = full_shape(node.shape, dtype)[:: -1 if self.matlab else 1]
                itemsize = 16 if any(key in node.attrs for key in PACKING) else min(dtype.base.itemsize, 32)
                # By reference, as the name of a data set that was reached through a link may not be its own.
                load = partial(_load, Path(node.file.filename), node.ref, name, field, self.matlab)
                obstacle = self._obstacle(node, name)
                found = unreadable(shape, obstacle) if obstacle else entry(shape, itemsize, load)
                yield name if field is None else f"{name}/{field}", found

    def _obstacle(self, node: Any, name: str) -> str:
        import h5py

        if node.external:
            return f"'{name}' in {self.path} is kept in the raw file {node.external[0][0]}; read that with data.raw"
        sources = [source.file_name for source in node.virtual_sources()] if node.is_virtual else []
        outside = [self._elsewhere(name, source) for source in sources if source != "."]
        settings = node.id.get_create_plist()
        filters = [settings.get_filter(index) for index in range(settings.get_nfilters())]
        lacking = [
            f"'{name}' in {self.path} is compressed with the HDF5 filter {code} ({_text(label) or 'unnamed'}), "
            "which is not installed; pip install hdf5plugin has the common ones"
            for code, _, _, label in filters
            if not h5py.h5z.filter_avail(code)
        ]
        return next(filter(None, outside + lacking), "")

    def _elsewhere(self, name: str, filename: str) -> str:
        folder = self.path.resolve().parent
        if not (folder / filename).resolve().is_relative_to(folder):
            return f"'{name}' in {self.path} is a link to {filename}, outside its folder; open that file itself"
        return (
            "" if (folder / filename).is_file() else f"'{name}' in {self.path} is a link to {filename}, which is gone"
        )


def _load(path: Path, reference: Any, name: str, field: str | None, matlab: bool) -> NDArray:
    import h5py

    with h5py.File(path, "r") as file:
        node = file[reference]
        array = np.asarray(node[()] if field is None else node.fields(field)[()])
        keys = (*PACKING, "_Unsigned", "_FillValue", "missing_value")
        attributes = {key: np.ravel(node.attrs[key])[0] for key in keys if key in node.attrs}
    if matlab:  # It stores its axes reversed; this gives them as it shows them.
        return array.T
    return unpacked(array, attributes, f"'{name}' in {path}") if attributes else array


def unpacked(array: NDArray, attributes: Mapping[str, Any], name: str) -> NDArray:
    """The values that netCDF's `attributes` make of the stored ones. Those marked as missing become zeros."""
    absent = np.zeros(array.shape, bool)
    for key in ("_FillValue", "missing_value"):
        if key in attributes:
            absent |= (array == attributes[key]) | (array != array) & (attributes[key] != attributes[key])
    parts = split_parts(array)
    if _text(attributes.get("_Unsigned", "")).lower() == "true":
        parts = [part.view(part.dtype.str.replace("i", "u")) for part in parts]
    if any(key in attributes for key in PACKING):
        parts = [
            part * np.float64(attributes.get("scale_factor", 1)) + attributes.get("add_offset", 0) for part in parts
        ]
    values = parts[0] if len(parts) == 1 else compound(*parts)
    if absent.any() and values[absent].tobytes().strip(b"\0"):
        warnings.warn(
            f"{absent.sum():,} values of {name} are marked as missing, and are read as zeros", DataWarning, stacklevel=2
        )
        values[absent] = 0
    return values


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
