"""What `detect` found in one CPI, as tables."""

from collections.abc import Mapping

import pandas as pd
import torch

from torchstap.detection import Detections
from torchstap.detection.targets.rows import LEADING_FIELDS, in_words
from torchstap.io import Cube, Recording


def peak_table(found: Detections, cube: Cube, cpi: int) -> pd.DataFrame:
    """A uniform line has `angle_deg` if the radar is known, and else an azimuth if the `cube` states its array."""
    table = pd.DataFrame(found.peaks, columns=list(LEADING_FIELDS))
    array, radar = found.array, cube.radar
    if radar is not None:
        places = [(peak.range_position, peak.doppler, peak.spatial) for peak in found.peaks]
        cell, doppler, spatial = torch.tensor(places, dtype=torch.float64).view(-1, 3).T
        physical = {
            "range_m": radar.range(cell),
            "velocity_mps": radar.velocity(doppler),
            "angle_deg": radar.angle(spatial) if array.uniform else None,
        }
        table = table.assign(**{name: values.numpy() for name, values in physical.items() if values is not None})
    has_directions = not array.uniform or (radar is None and cube.array is not None)
    names = ["snr_db", *(["azimuth_deg", "elevation_deg"] if has_directions else []), "range_position", "extent_cells"]
    table = table.assign(cpi=cpi, **{name: [getattr(peak, name) for peak in found.peaks] for name in names})
    others = [in_words(peak.ambiguous_with) for peak in found.peaks]
    return table.assign(ambiguous_with=others) if any(others) else table


def ambiguities(recording: Recording, number: int, cube: Cube) -> dict[str, float]:
    """The PRF of a CPI, and what it leaves unambiguous, as far as those are known."""
    if (radar := cube.radar) is not None:
        return {
            "prf_hz": radar.prf,
            "unambiguous_mps": radar.unambiguous_speed,
            "unambiguous_m": radar.unambiguous_range,
        }
    return {} if (prf := recording.prf(number)) is None else {"prf_hz": prf}


def with_origin(table: pd.DataFrame, recording: Recording, number: int, cube: Cube) -> pd.DataFrame:
    """A `peak_table` with what differs between the CPIs of a recording."""
    known = ambiguities(recording, number, cube)
    if cube.radar is not None:
        table = table.assign(prf_hz=known["prf_hz"], unambiguous_mps=known["unambiguous_mps"])
    elif known:
        table = table.assign(prf_hz=known["prf_hz"], doppler_hz=known["prf_hz"] * table.doppler)
    return table if (file := recording.file(number)) is None else table.assign(file=str(file))


def gain_table(found: Detections, cpi: int) -> pd.DataFrame:
    values = found.gain_phase.cpu()
    columns = {"gain": values.abs(), "phase_deg": values.angle().rad2deg(), "dead": values == 0}
    table = pd.DataFrame({"element": range(len(values))} | {name: column.numpy() for name, column in columns.items()})
    return table.assign(cpi=cpi)


def pulse_table(found: Detections, cpi: int) -> pd.DataFrame:
    values = found.pulse_phase
    columns = {"phase_deg": values.angle().rad2deg().numpy(force=True), "left_out": (values == 0).numpy(force=True)}
    return pd.DataFrame({"pulse": range(len(values))} | columns).assign(cpi=cpi)


def joined(tables: Mapping[int, pd.DataFrame]) -> pd.DataFrame:
    """The `tables` of some CPIs as one, by rising number."""
    ordered = [tables[number] for number in sorted(tables)]
    # An empty table has no types, and would turn whole numbers into fractions.
    return pd.concat([one for one in ordered if len(one)] or ordered[:1], ignore_index=True)
