"""What programs written for earlier releases rely on."""

import json
import pickle
from functools import reduce
from importlib import import_module

import pytest
import torch
import yaml

import torchstap as ts
from tests.helpers import FIXTURES, ROOT
from tests.surface import keys_of, signature_of

# Each line is a module of `detection` in the releases, and the functions and classes that it defined.
RELEASED = [line.split() for line in (FIXTURES / "detection_names.txt").read_text().splitlines()]
SURFACE = json.loads((FIXTURES / "surface_0071a35.json").read_text())


@pytest.mark.parametrize("line", RELEASED, ids=lambda line: line[0])
def test_import_paths(line):
    module = import_module(f"torchstap.detection.{line[0]}")
    assert module is getattr(ts.detection, line[0])
    assert not [name for name in line[1:] if not callable(getattr(module, name, None))]


def takes_every_call(now, then):
    """Whether any call that fits the signature `then` fits `now` too."""
    (placed, keyed), (placed_then, keyed_then) = (
        [part.split() for part in one.partition("*")[::2]] for one in (now, then)
    )
    in_place = all(new in (old, f"{old}=") for new, old in zip(placed, placed_then, strict=False))
    kept = all(old in placed + keyed or f"{old}=" in placed + keyed for old in keyed_then)
    required = {new for new in placed + keyed if not new.endswith("=")}
    return len(placed) >= len(placed_then) and in_place and kept and required <= {*placed_then, *keyed_then}


def test_a_signature_may_only_grow():
    assert takes_every_call("a b= c= * d= e=", "a b * d")
    assert not any(takes_every_call(now, "a b= * d=") for now in ("a b=", "b= a * d=", "a b * d=", "a b= c * d="))


@pytest.mark.parametrize("package", sorted({path.partition(".")[2].partition(".")[0] for path in SURFACE["modules"]}))
def test_every_released_name_takes_its_arguments(package):
    broken, missing = [], object()
    for path, names in SURFACE["modules"].items():
        if path.partition(".")[2].partition(".")[0] == package:
            module = import_module(path)
            for name, then in names.items():
                thing = reduce(lambda owner, part: getattr(owner, part, missing), name.split("."), module)
                if thing is missing or (then and not takes_every_call(signature_of(thing), then)):
                    broken.append(f"{path}.{name}")
    assert not broken


def test_every_released_config_keeps_its_keys():
    lost = {
        name: set(keys.split()) - set(" ".join(keys_of(yaml.safe_load((ROOT / "conf" / name).read_text()))).split())
        for name, keys in SURFACE["configs"].items()
    }
    assert not {name: keys for name, keys in lost.items() if keys}


def test_pickled_records_keep_the_fields_that_they_do_not_unpack():
    stored = pickle.loads((FIXTURES / "objects_0071a35.pickle").read_bytes())
    assert stored["windows"].places.training.tolist() == [[1, 2]] and stored["windows"].training.shape == (1, 2, 4, 3)
    assert stored["scores"].noise_gain.shape == (2, 1) and stored["found"].peaks[0].range_position == pytest.approx(
        8, 0.02
    )
    found = ts.detect(stored["simulation"].cube, detector=ts.AutoAMF(), inspection=stored["inspection"])
    assert found.peaks[0].range_cell == 8


@pytest.mark.filterwarnings("ignore::torchstap.DataWarning")
@pytest.mark.parametrize("release", ["7f47329", "7d95058", "0071a35"])
def test_pickles_open_and_work(release):
    stored = pickle.loads((FIXTURES / f"objects_{release}.pickle").read_bytes())
    drawn, found = stored["simulation"], stored["found"]
    assert isinstance(found, ts.Detections) and found.peaks[0].range_cell == 8
    again = drawn.scene.simulate(18, generator=torch.Generator().manual_seed(0)).cube
    torch.testing.assert_close(again, drawn.cube, atol=2e-4, rtol=0)  # Processors round differently.
    assert drawn.covariance(3).shape == (12, 12)
    solver = ts.JIEADM(ts.Dictionary(4, 3, 8, 6), max_iter=20)
    for detector in stored["detectors"]:
        assert detector == type(detector)(threshold_db=15)
        assert ts.detect(drawn.cube, solver, detector).statistic_db.amax((1, 2)).argmax() == 8
