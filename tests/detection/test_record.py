"""Records that unpack as they were released, and lose none of their later fields."""

import copy
import pickle

import pandas as pd
import pytest

from torchstap.detection import Detection, Scores, Windows
from torchstap.detection.detectors.amf import Interference
from torchstap.evaluation.study import Trials

KINDS = [(Windows, 4, "places"), (Scores, 4, "noise_gain"), (Detection, 5, "snr_db"), (Trials, 3, "flaws")]


@pytest.mark.parametrize(("kind", "length", "later"), [*KINDS, (Interference, 2, "flaws")])
def test_a_later_field_survives_every_copy(kind, length, later):
    record = kind(*range(length), **{later: 7})
    replaced = record._replace(**{kind._fields[0]: 0})
    for one in (record, replaced, copy.copy(record), copy.deepcopy(record), pickle.loads(pickle.dumps(record))):
        assert type(one) is kind and one == tuple(range(length)) and getattr(one, later) == 7
    assert f"{later}=7" in repr(record) and getattr(record._replace(**{later: 8}), later) == 8


def test_a_record_is_a_named_tuple_still():
    row = Detection(3, 0.1, 0.2, 20.0, 10.0, snr_db=4.0)
    assert pd.DataFrame([row]).to_dict("records") == [row._asdict()] and Detection._make(row) == row
    with pytest.raises(AttributeError, match="use _replace"):
        row.doppler = 0.3
    with pytest.raises(TypeError, match="snr"):
        row._replace(snr=1)
