"""The entries of `compare` that are no names from methods.yaml, but trained models."""

from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from torchstap.cli import build, unread
from torchstap.cli.arguments import suggestion
from torchstap.detection import AMF
from torchstap.detection.arguments import detector_for
from torchstap.model import Dictionary, Radar
from torchstap.solvers import weights
from torchstap.support.checks import InputError

OUR_CLASSES = ("torchstap.UnrolledJIEADM", "torchstap.UnrolledSBL")


def entry_of(config: DictConfig, name: str, radar: Radar) -> dict[str, Any]:
    """As in methods.yaml, for a file of weights or the folder of a training run.

    Unless a detector is named, it has the one that `detect` would give it on that `radar`.
    """
    path = Path(name).expanduser()
    path = path / "weights.pt" if path.is_dir() else path
    if not path.is_file():
        hint = suggestion(name, map(str, config.methods)) or f", and no file {path}"
        raise InputError(f"there is no method '{name}'{hint}")
    # The file only chooses among classes that we or the user have named.
    own = [config.classes] if isinstance(config.classes, str) else config.classes
    classes = {str(dotted).rpartition(".")[2]: str(dotted) for dotted in (*OUR_CLASSES, *own)}
    if (saved_by := weights.read_record(path)["solver"]) not in classes:
        raise InputError(f"{path} was saved by {saved_by}; say where that is with classes=[MODULE.{saved_by}]")
    solver = {"_target_": "torchstap.cli.build.trained", "model": classes[saved_by], "path": str(path)}
    if has_own_detector():
        return {"solver": solver, "detector": build.plain(config.detector)}
    model = build.factory(solver, "solver")(Dictionary(radar.pulses, radar.elements, array=radar.array))
    suited = "amf" if isinstance(detector_for(model), AMF) else "median_cfar"
    return {"solver": solver, "detector": build.plain(config.detectors[suited])}


def has_own_detector() -> bool:
    return any(override.startswith("detector=") for override in unread.typed("detector"))
