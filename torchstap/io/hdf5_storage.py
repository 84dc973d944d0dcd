"""Where an HDF5 data set's values lie. Where there are none, HDF5 makes some up without a word."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchstap.io.netcdf import text
from torchstap.support.checks import InputError

# A virtual data set may be made of others, so many deep.
DEEPEST_VIRTUAL = 4


def open_file(path: Path) -> Any:
    """For reading, also while a writer that allows readers has it open."""
    import h5py

    try:
        return h5py.File(path, "r")
    except OSError as error:
        if not any(words in str(error) for words in ("unable to lock", "already open for write")):
            raise
        try:
            return h5py.File(path, "r", swmr=True)
        except OSError:
            raise InputError(
                f"{path} is locked by a program that is writing it, or that ended without closing it; "
                "wait until it is closed, or after a crash run h5clear -s on it"
            ) from error


def elsewhere(path: Path, name: str, filename: str | Path) -> str:
    """Why the link `name` in the file `path` cannot be followed to the other file, if so."""
    folder = path.resolve().parent
    if not (folder / filename).resolve().is_relative_to(folder):
        return f"'{name}' in {path} is a link to {filename}, outside its folder; open that file itself"
    return "" if (folder / filename).is_file() else f"'{name}' in {path} is a link to {filename}, which is gone"


def obstacle_of(node: Any, path: Path, name: str) -> str:
    """Why the data set `node` cannot be read, if that shows without opening another file."""
    import h5py

    if node.external:
        return f"'{name}' in {path} is kept in the raw file {node.external[0][0]}; read that with data.raw"
    sources = {source.file_name for source in node.virtual_sources()} if node.is_virtual else set()
    outside = [elsewhere(path, name, _beside(node, source, path)) for source in sorted(sources - {"."})]
    settings = node.id.get_create_plist()
    filters = [settings.get_filter(index) for index in range(settings.get_nfilters())]
    lacking = [
        f"'{name}' in {path} is compressed with the HDF5 filter {code} ({text(label) or 'unnamed'}), "
        "which is not installed; pip install hdf5plugin has the common ones"
        for code, _, _, label in filters
        if not h5py.h5z.filter_avail(code)
    ]
    return next(filter(None, outside + lacking), "")


def _beside(node: Any, filename: str, path: Path) -> Path:
    """A file that `node` names, as `path` would name it."""
    folder = Path(node.file.filename).resolve().parent
    return Path(filename) if folder == path.resolve().parent else folder / filename


def sides(shape: tuple[int, ...], box: tuple[slice, ...]) -> list[range]:
    """The indices along each axis that `box` takes of an array of that `shape`."""
    return [range(size)[box[axis]] if axis < len(box) else range(size) for axis, size in enumerate(shape)]


def unwritten(node: Any, path: Path, name: str, box: tuple[slice, ...] = (), depth: int = 0) -> NDArray | None:
    """True where `node[box]` of a data set has no stored value, or None if it has them all."""
    wanted = sides(node.shape, box)
    if node.is_virtual:
        return _unmapped(node, path, name, wanted, depth)
    if node.chunks is None:
        return None if node.id.get_storage_size() else np.ones([len(side) for side in wanted], bool)
    counts = [-(-size // step) for size, step in zip(node.shape, node.chunks, strict=True)]
    if node.id.get_num_chunks() >= math.prod(counts):
        return None
    absent, starts = np.ones(counts, bool), []
    node.id.chunk_iter(lambda chunk: starts.append(chunk.chunk_offset))
    absent[tuple((np.array(starts, int).reshape(-1, node.ndim) // node.chunks).T)] = False
    return absent[np.ix_(*(np.array(side) // step for side, step in zip(wanted, node.chunks, strict=True)))]


def _unmapped(node: Any, path: Path, name: str, wanted: list[range], depth: int) -> NDArray:
    """`unwritten` of a virtual data set. A source that is not there is refused."""
    import h5py

    if depth > DEEPEST_VIRTUAL:
        raise InputError(f"'{name}' in {path} is a virtual data set whose sources go round in a loop")
    absent = np.ones([len(side) for side in wanted], bool)
    for source in node.virtual_sources():
        places = _selected(source.vspace, node.shape)
        inside = [(axis >= side.start) & (axis < side.stop) for axis, side in zip(places, wanted, strict=True)]
        if absent.shape != node.shape and not all(map(np.any, inside)):
            continue
        own = source.file_name == "."
        filename = Path(node.file.filename) if own else Path(node.file.filename).parent / source.file_name
        where = f"'{name}' in {path} is a virtual data set, and its source {source.dset_name} in {filename.name}"
        with open_file(filename) as file:
            if not isinstance(part := file.get(source.dset_name), h5py.Dataset):
                raise InputError(f"{where} is gone")
            if obstacle := elsewhere(path, name, Path(part.file.filename).resolve()) or obstacle_of(part, path, name):
                raise InputError(obstacle)
            taken = _selected(source.src_space, part.shape)
            if math.prod(map(len, taken)) < math.prod(map(len, places)) and not _is_unlimited(source.vspace):
                raise InputError(f"{where} is too short, with the shape {part.shape}")
            holes = unwritten(part, path, name, depth=depth + 1)
        held = np.zeros(math.prod(map(len, taken)), bool) if holes is None else holes[np.ix_(*taken)].ravel()
        filled = np.ones([len(axis) for axis in places], bool)
        filled.flat[: len(held)] = held[: filled.size]
        within = (axis[kept] - side.start for axis, kept, side in zip(places, inside, wanted, strict=True))
        absent[np.ix_(*within)] &= filled[np.ix_(*inside)]
    return absent


def _is_unlimited(space: Any) -> bool:
    import h5py

    return _is_regular(space) and any(h5py.h5s.UNLIMITED in part for part in space.get_regular_hyperslab()[2:])


def _is_regular(space: Any) -> bool:
    import h5py

    return space.get_select_type() == h5py.h5s.SEL_HYPERSLABS and space.is_regular_hyperslab()


def _selected(space: Any, shape: tuple[int, ...]) -> list[NDArray]:
    """The indices along each axis of `shape` that `space` selects. Any but a regular selection counts as all."""
    if not _is_regular(space):
        return [np.arange(size) for size in shape]
    axes = []
    for size, start, stride, count, block in zip(shape, *space.get_regular_hyperslab(), strict=True):
        offset = np.arange(max(0, size - start))
        inside = offset < block if count == 1 else (offset % stride < block) & (offset // stride < count)
        axes.append(start + offset[inside])
    return axes
