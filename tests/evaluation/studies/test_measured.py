import pytest

import torchstap as ts
from torchstap.evaluation import Case, MeasuredStudy, Method, merge, run_study


@pytest.mark.filterwarnings("ignore::torchstap.DataWarning")
def test_the_margin_is_that_of_detect(mountaintop, tmp_path):
    cube, detector = ts.read_mountaintop(mountaintop), ts.PostDopplerAMF(60, spatial=0.117, threshold_db=10)
    study = MeasuredStudy(path=str(mountaintop), trials=1, threshold_trials=1)
    case = Case("as measured", ts.Scene(gain_error=0, phase_error=0))
    run_study(study, [case], [Method("post_doppler", ts.ADM, detector)], tmp_path)
    row = merge(tmp_path).tables["margin"].iloc[0]
    solver = ts.ADM(ts.Dictionary(16, 14), noise_power=cube.noise_power)
    highest = ts.detect(cube.samples, solver, detector).statistic_db.amax((1, 2)).numpy()
    assert [row.target_db, row.rival_db] == pytest.approx([highest[145:148].max(), highest[row.rival_cell]], abs=0.01)
