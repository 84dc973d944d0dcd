"""A second device that holds real values and refuses what CUDA refuses. Its tensors are CPU tensors with a tag."""

import torch
from torch.overrides import TorchFunctionMode

# No real card has this number, so the caches of a real one never get emulated tensors.
DEVICE, CPU = torch.device("cuda:99"), torch.device("cpu")
# Each of these waits for the device, as does indexing with a mask or with a number that lies there.
READS = {"item", "tolist", "nonzero", "unique", "cpu", "numpy", "__bool__", "__int__", "__float__", "__index__"}
READS |= {"__format__", "equal", "allclose", "argwhere", "masked_select", "bincount", "unique_consecutive", "isin"}
# So do these, to see whether they failed.
READS |= {f"linalg_{name}" for name in ("cholesky", "solve", "inv", "pinv", "lstsq", "eigh", "eigvalsh", "svd")}
READS |= {"cholesky_inverse"}
# These make a tensor from values that may lie on the host.
FROM_VALUES = {"tensor", "as_tensor", "asarray"}
# These take tensors of both devices.
CROSSING = {"copy_", "expand_as", "view_as", "_has_compatible_shallow_copy_type", "_parse_to"}


class Generator(torch.Generator):
    """As on CUDA, a seed gives other draws there than on the CPU."""

    seed_shift = 1

    def __new__(cls, device="cpu"):
        generator = super().__new__(cls)
        generator.remote = torch.device(device).type == "cuda"
        return generator

    def __init__(self, device="cpu"):
        pass

    def manual_seed(self, seed):
        return super().manual_seed(seed + self.remote * self.seed_shift)

    @property
    def device(self):
        return DEVICE if self.remote else CPU


def remote(value):
    return getattr(value, "remote", False)


def names_device(value):
    return isinstance(value, torch.device) or (isinstance(value, str) and value.startswith(("cuda", "cpu")))


def leaves_of(value):
    """Torch's own walk over nested arguments would take most of these tests' time."""
    if isinstance(value, dict):
        value = tuple(value.values())
    return [leaf for part in value for leaf in leaves_of(part)] if isinstance(value, tuple | list) else [value]


def is_index_on_host(index):
    parts = index if isinstance(index, tuple) else (index,)
    return any(isinstance(one, list) or (torch.is_tensor(one) and one.ndim and not remote(one)) for one in parts)


def on_host(value):
    return CPU if names_device(value) else value


class EmulatedDevice(TorchFunctionMode):
    """It also refuses what has no deterministic form on CUDA, and counts what would wait for the device.

    Those are the `reads` back to the host, and the `uploads` that block. No CUDA graph can hold either, nor an upload
    that is `queued`.
    """

    reads = uploads = queued = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.__name__, kwargs or {}
        if name in ("__get__", "__set__"):
            return self.attribute(function, *args)
        tensors = [leaf for leaf in leaves_of((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        there = any(map(remote, tensors))
        if name in CROSSING or function is torch.device:
            result = function(*args, **kwargs)
            return tagged(result, remote(args[0])) if name.endswith("_as") else result
        self.reads += there and name in READS
        asked = next((torch.device(v) for v in (kwargs.get("device"), *args[1:]) if names_device(v)), None)
        args, kwargs = tuple(map(on_host, args)), {key: on_host(value) for key, value in kwargs.items()}
        if name in ("to", "cpu"):
            there = name == "to" and (asked.type == "cuda" if asked else remote(tensors[-1]))
            self.reads += name == "to" and remote(args[0]) and not there
            if there and not remote(args[0]):
                self.queued += kwargs.get("non_blocking", False)
                self.uploads += not kwargs.get("non_blocking", False)
            result = function(*args, **kwargs)
            return tagged(result.clone() if there != remote(args[0]) else result, there)
        if asked is not None:
            there = asked.type == "cuda"
        else:
            self.check(name, args, kwargs, tensors if there else [])
        self.uploads += there and (name == "new_tensor" or (name in FROM_VALUES and not remote(args[0])))
        if kwargs.get("generator") is not None and remote(kwargs["generator"]) != there:
            raise RuntimeError(f"{name} got a generator of another device")
        result = function(*args, **kwargs)
        shared = name in ("as_tensor", "asarray") and tensors and there != remote(tensors[0])
        return tagged(result.clone() if shared else result, there, tensors)

    def attribute(self, function, tensor, *value):
        name = function.__self__.__name__
        if remote(tensor) and name in ("device", "is_cuda", "is_cpu"):
            return {"device": DEVICE, "is_cuda": True, "is_cpu": False}[name]
        if value and name == "data":
            tensor.remote = remote(value[0])
        return tagged(function(tensor, *value), remote(tensor))

    def check(self, name, args, kwargs, tensors):
        if not tensors:
            return
        if name == "__array__" or (name == "numpy" and not kwargs.get("force")):
            raise TypeError("can't convert a device tensor to NumPy")
        along = len(args) > 1 or "dim" in kwargs
        if name == "kthvalue" or (name == "median" and along) or (name == "cumsum" and args[0].is_floating_point()):
            raise RuntimeError(f"{name} has no deterministic implementation")
        if name in ("__getitem__", "__setitem__") and remote(args[0]):  # Indices may stay on the host.
            self.reads += any(remote(one) and (one.dtype == torch.bool or not one.ndim) for one in leaves_of(args[1]))
            self.uploads += is_index_on_host(args[1])
            tensors = [value for value in args[2:] if isinstance(value, torch.Tensor)]
        if any(not remote(tensor) and tensor.ndim for tensor in tensors):
            raise RuntimeError(f"{name} got tensors of two devices")


def tagged(result, there, inputs=()):
    for leaf in leaves_of(result):
        if isinstance(leaf, torch.Tensor) and not any(leaf is given for given in inputs):
            leaf.remote = there
    return result
