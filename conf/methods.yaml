# The methods that `compare=[...]` can name. `solver_options` and `detector_options` change single keys.
defaults:
  - solver@solvers.jie_adm: jie_adm
  - solver@solvers.adm: adm
  - solver@solvers.admt: admt
  - solver@solvers.unrolled: unrolled
  - solver@solvers.sbl: sbl
  - solver@solvers.unrolled_sbl: unrolled_sbl
  - solver@solvers.iaa: iaa
  - solver@solvers.basis_pursuit: basis_pursuit
  - detector@detectors.median_cfar: median_cfar
  - detector@detectors.amf: amf
  - detector@detectors.optimum: optimum
  - detector@detectors.smi: smi
  - detector@detectors.amf_pc: amf_pc
  - detector@detectors.d3ls: d3ls
  - detector@detectors.auto: auto
  - detector@detectors.pamf: pamf
  - detector@detectors.post_doppler: post_doppler
  - detector@detectors.dpca: dpca
  - _self_

methods:
  own:  # whatever `solver` and `detector` are
    solver: ${solver}
    detector: ${detector}
  jie_adm:
    solver: ${solvers.jie_adm}
    detector: ${detectors.median_cfar}
  jie_adm_printed:
    solver: ${solvers.jie_adm}
    detector: ${detectors.median_cfar}
    detector_options: {floor: 0}
  adm:
    solver: ${solvers.adm}
    detector: ${detectors.median_cfar}
  admt:
    solver: ${solvers.admt}
    detector: ${detectors.median_cfar}
  iaa:
    solver: ${solvers.iaa}
    detector: ${detectors.median_cfar}
    slow: true
  bp:
    solver: ${solvers.basis_pursuit}
    detector: ${detectors.median_cfar}
    slow: true
  bp_noise:
    solver: ${solvers.basis_pursuit}
    detector: ${detectors.median_cfar}
    solver_options: {epsilon: 10}
    slow: true
  base:
    solver: ${solvers.unrolled}
    detector: ${detectors.median_cfar}
  tuned:
    solver: ${solvers.jie_adm}
    detector: ${detectors.median_cfar}
    solver_options: {beta: 0.3, rho: 0.3, max_iter: 20, tol: 0}  # the best Pd in experiments/tuned_iterations
  jie_adm_amf:
    solver: ${solvers.jie_adm}
    detector: ${detectors.amf}
  adm_amf:
    solver: ${solvers.adm}
    detector: ${detectors.amf}
  admt_amf:
    solver: ${solvers.admt}
    detector: ${detectors.amf}
  iaa_amf:
    solver: ${solvers.iaa}
    detector: ${detectors.amf}
    slow: true
  bp_amf:
    solver: ${solvers.basis_pursuit}
    detector: ${detectors.amf}
    slow: true
  base_amf:
    solver: ${solvers.unrolled}
    detector: ${detectors.amf}
  joint_amf:
    solver: ${solvers.unrolled}
    detector: ${detectors.amf}
    solver_options: {name: joint}
  tuned_amf:
    solver: ${solvers.jie_adm}
    detector: ${detectors.amf}
    solver_options: {beta: 0.02, rho: 0.01, max_iter: 20, tol: 0}  # the best calibration in experiments/tuned_iterations
  sbl_amf:
    solver: ${solvers.sbl}
    detector: ${detectors.amf}
  unrolled_sbl_amf:
    solver: ${solvers.unrolled_sbl}
    detector: ${detectors.amf}
  unrolled_sbl_gains_amf:
    solver: ${solvers.unrolled_sbl}
    detector: ${detectors.amf}
    solver_options: {terms: [gains]}
  unrolled_sbl_untrained_amf:
    solver: {_target_: torchstap.UnrolledSBL}
    detector: ${detectors.amf}
  sbl_flight_amf:
    solver: ${solvers.sbl}
    detector: ${detectors.amf}
    detector_options: {training_cells: 6}
    knows_flight: true
  jie_adm_flight_amf:
    solver: ${solvers.jie_adm}
    detector: ${detectors.amf}
    knows_flight: true
  sbl_uncalibrated_amf:
    solver: ${solvers.sbl}
    detector: ${detectors.amf}
    solver_options: {calibrate: false}
  optimum:
    solver: ${solvers.jie_adm}
    detector: ${detectors.optimum}
  smi:
    solver: ${solvers.jie_adm}
    detector: ${detectors.smi}
  amf_pc:
    solver: ${solvers.jie_adm}
    detector: ${detectors.amf_pc}
  d3ls:
    solver: ${solvers.jie_adm}
    detector: ${detectors.d3ls}
  auto:
    solver: ${solvers.jie_adm}
    detector: ${detectors.auto}
  auto_10:
    solver: ${solvers.jie_adm}
    detector: ${detectors.auto}
    detector_options: {training_cells: 10}
  auto_steady:
    solver: ${solvers.jie_adm}
    detector: ${detectors.auto}
    detector_options: {follow_range: false}
  pamf:
    solver: ${solvers.jie_adm}
    detector: ${detectors.pamf}
  staggered:
    solver: ${solvers.jie_adm}
    detector: ${detectors.post_doppler}
    detector_options: {training_cells: 60, bins: 4, taper_db: 30}  # the best in experiments/tuned_baselines
  adjacent_bin:
    solver: ${solvers.jie_adm}
    detector: ${detectors.post_doppler}
    detector_options: {training_cells: 60, staggered: false, bins: 4, loading: 10}  # likewise
  adaptive_dpca:
    solver: ${solvers.jie_adm}
    detector: ${detectors.dpca}
    detector_options: {training_cells: 60}
  fixed_dpca:
    solver: ${solvers.jie_adm}
    detector: ${detectors.dpca}
    detector_options: {training_cells: 60, adaptive: false, taper_db: 20}
