"""HDF5 files, with the conventions of netCDF-4 and of MATLAB 7.3."""

import importlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchstap.io import netcdf
from torchstap.io.arrays import MOST_MEMBERS, Entry, at, entry, full_shape, is_numeric, too_many, unreadable
from torchstap.io.hdf5_storage import elsewhere, obstacle_of, open_file, sides, unwritten
from torchstap.io.netcdf import PACKING, text

MAGIC = b"\x89HDF\r\n\x1a\n"
MATLAB_NUMBERS = {"double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}
# The netCDF library leaves one of these on a file or on its variables.
NETCDF_MARKS = ("_NCProperties", "_nc3_strict", "_Netcdf4Coordinates", "_Netcdf4Dimid", "DIMENSION_LIST")
# So many objects are listed again under other names. Links can give each one any number of them.
MOST_ALIASES = 2000

Listing = Iterator[tuple[str, Entry]]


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
    with suppress(ImportError):  # It registers more compression filters.
        importlib.import_module("hdf5plugin")
    with open_file(path) as file:
        return dict(_Walk(path, matlab).group(file, "", (file,)))


def read_attribute(path: Path, holder: str, name: str) -> NDArray | None:
    """The attribute of the data set `holder`, or else of the nearest group around it that has one of that `name`."""
    with open_file(path) as file:
        places = (file.get(str(place)) for place in (PurePosixPath(holder), *PurePosixPath(holder).parents))
        return next((np.asarray(one.attrs[name]) for one in places if one is not None and name in one.attrs), None)


class _Walk:
    def __init__(self, path: Path, matlab: bool) -> None:
        self.path, self.matlab = path, matlab
        self.seen: set[Any] = set()
        self.aliases_left, self.members_left = MOST_ALIASES, MOST_MEMBERS

    def group(self, group: Any, prefix: str, parents: tuple) -> Listing:
        """Hard links come first, so that an array is listed under its own name before any other."""
        import h5py

        keys = [key for key in group.id if not (self.matlab and key.startswith(b"#"))]
        for key in sorted(keys, key=lambda key: group.id.links.get_info(key).type != h5py.h5l.TYPE_HARD):
            yield from self._by_itself(prefix + text(key), partial(self._link, group, key, prefix + text(key), parents))

    def _by_itself(self, name: str, listing: Callable[[], Iterable[tuple[str, Entry]]]) -> Listing:
        """One object that h5py cannot describe says nothing against the others."""
        try:
            yield from listing()
        except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
            yield name, unreadable((), f"'{name}' in {self.path} cannot be read ({str(error).strip(chr(39))[:120]})")

    def _link(self, group: Any, key: bytes, name: str, parents: tuple) -> Listing:
        import h5py

        kind = group.id.links.get_info(key).type
        target: Any = () if kind == h5py.h5l.TYPE_HARD else group.id.links.get_val(key)
        if kind == h5py.h5l.TYPE_EXTERNAL and (obstacle := elsewhere(self.path, name, text(target[0]))):
            yield name, unreadable((), obstacle)
        elif (node := group[key] if not target else group.get(key)) is None:
            gone = text(target[1] if kind == h5py.h5l.TYPE_EXTERNAL else target)
            yield name, unreadable((), f"'{name}' in {self.path} is a link to {gone}, which is gone")
        elif target and (obstacle := elsewhere(self.path, name, Path(node.file.filename).resolve())):
            yield name, unreadable((), obstacle)
        else:
            yield from self.node(node, name, parents)

    def node(self, node: Any, name: str, parents: tuple) -> Listing:
        import h5py

        alias = node.id in self.seen
        self.seen.add(node.id)
        self.aliases_left -= alias
        if node in parents or (alias and self.aliases_left < 0):
            return
        if "MATLAB_empty" in node.attrs or "MATLAB_sparse" in node.attrs:
            return
        if isinstance(node, h5py.Group):
            yield from self.group(node, f"{name}/", (*parents, node))
        elif not isinstance(node, h5py.Dataset) or not node.size:
            return
        elif self.matlab and h5py.check_dtype(ref=node.dtype):
            yield from self._cell(node, name, (*parents, node))
        elif text(node.attrs.get("MATLAB_class", "double")) in MATLAB_NUMBERS:
            yield from ((key, found._replace(alias=alias)) for key, found in self._arrays(node, name))

    def _cell(self, node: Any, name: str, parents: tuple) -> Listing:
        """Or one field of a struct array."""
        if node.size > self.members_left:
            yield name, too_many(name, self.path, node.size)
            return
        self.members_left -= node.size
        for index, reference in enumerate(node[()].ravel()):
            if reference:
                member = f"{name}/{index}"
                yield from self._by_itself(member, partial(self.node, node.file[reference], member, parents))

    def _arrays(self, node: Any, name: str) -> Listing:
        """The data set itself, or each numeric field of a table."""
        whole = _type_of(node)
        attributes = {} if self.matlab else _attributes(node)
        for field in (None,) if is_numeric(whole) else whole.names or ():
            dtype = whole if field is None else whole[field]
            if is_numeric(dtype):
                shape = full_shape(node.shape, dtype)[:: -1 if self.matlab else 1]
                itemsize = 16 if any(key in attributes for key in PACKING) else min(dtype.base.itemsize, 32)
                # By reference, as the name of a data set that was reached through a link may not be its own.
                load = partial(self._load, Path(node.file.filename), node.ref, name, field)
                obstacle = obstacle_of(node, self.path, name)
                found = unreadable(shape, obstacle) if obstacle else entry(shape, itemsize, load)
                found = found._replace(unsigned=netcdf.unsigned_packing(dtype, attributes), squeezed=self.matlab)
                if not obstacle and len(shape) == node.ndim:
                    found = found._replace(part=load)
                yield name if field is None else f"{name}/{field}", found

    def _load(
        self, filename: Path, reference: Any, name: str, field: str | None, axis: int | None = None, index: int = 0
    ) -> NDArray:
        """All of it, or with an `axis` its `Entry.part`."""
        with open_file(filename) as file:
            node = file[reference]
            box = () if axis is None else at(node.ndim - 1 - axis if self.matlab else axis, index)
            holes = unwritten(node, self.path, name, box)
            if _is_odd_integer(node):
                array = np.empty([len(side) for side in sides(node.shape, box)], _type_of(node))
                node.read_direct(array, box or None)
            else:
                array = np.asarray(node[box] if field is None else node.fields(field)[box])
            if self.matlab:  # It stores its axes reversed; this gives them as it shows them.
                return array.T
            is_netcdf = any(mark in holder.attrs for mark in NETCDF_MARKS for holder in (file, node))
            return netcdf.unpacked(array, _attributes(node), is_netcdf, holes)


def _is_odd_integer(node: Any) -> bool:
    """Such as a converter's 24 bits, which NumPy has no type for."""
    import h5py

    stored = node.id.get_type()
    return stored.get_class() == h5py.h5t.INTEGER and stored.get_size() in (3, 5, 6, 7)


def _type_of(node: Any) -> np.dtype:
    if not _is_odd_integer(node):
        return node.dtype
    stored = node.id.get_type()
    return np.dtype(f"{'ui'[stored.get_sign()]}{4 if stored.get_size() < 4 else 8}")


def _attributes(node: Any) -> dict[str, NDArray]:
    return {key: np.ravel(node.attrs[key]) for key in netcdf.ATTRIBUTES if key in node.attrs}
