"""The help texts."""

OVERVIEW = """\
torchstap: sparse space-time adaptive processing with array self-calibration

usage: torchstap <command> [key=value ...]

  simulate   write a simulated cube with its truth
  detect     find targets in a cube, or in a whole recording
  calibrate  fit a dictionary to a cube's clutter, for the sparse solvers
  train      learn the parameters of an unrolled solver, ours or your own
  evaluate   compare methods on simulated scenes, or on your recording
  benchmark  score a solver beside the shipped ones, on fixed scenes
  report     merge a study, or the jobs of a sweep, into tables and figures
  check      compare a GPU's results and speed with the CPU's

`torchstap <command> --help` shows a command's main keys.
"""

COMMON = """
  hydra.run.dir=DIR    where the output goes (default: a new folder in outputs/<command>)
  -m key=a,b           sweep
  --config-dir DIR     add your own config folder
  --cfg job            print every key and stop
"""

COMMANDS = {
    "simulate": """\
Write a simulated cube, with its truth and parameters, to cube.npz.

  torchstap simulate radar.pulses=16 scene=jammers seed=3

  data.range_cells=128
  data.targets=[{range_cell:20,doppler:0.3,snr_db:0}]
  scene=               paper, motion, crab, forward, transmit, jammers, range_varying, spiky, discretes, traffic,
                       coupling, positions, phase_noise, all_flaws, all_troubles, rising_gain, near_noise, coast,
                       and the flights side_looking, crabbed, forward_looking, ambiguous
  array=               linear, planar, circular, file, table
  scene.gain_error=0.1 scene.phase_error=0.1 scene.clutter.cnr_db=30"""
    + COMMON,
    "detect": """\
Find targets in a cube. Writes detections.csv, gain_phase.csv and figures.
With no method named, it uses detector=auto. A solver brings the detector that suits it.

  torchstap detect experiment=first_run
  torchstap detect data=file data.path=cpi.npy data.axes=[range,pulse,element]

  data=                simulated, file, mountaintop
  data.path=FOLDER     or a glob or [a,list]; with data.cpis=[FIRST,LAST] radar.prf=[2000,2500]; it resumes
  data.noise_power=    per element and pulse; estimated if the file does not state it
  array=               linear, planar, circular; file for positions, table for steering vectors
  dictionary.path=     from torchstap calibrate
  solver=              jie_adm, adm, admt, unrolled, sbl, unrolled_sbl, iaa, basis_pursuit; trained for one of your own
  detector=            auto, median_cfar, amf, pamf, post_doppler, dpca, smi, amf_pc, d3ls, optimum
  detector.spatial=0   one look or [several], in place of all angles; or detector.directions=[[AZIMUTH,ELEVATION]]
  detector.pfa=1e-4    in place of under one false row in the cube; or detector.threshold_db=15"""
    + COMMON,
    "calibrate": """\
Fit gains and phases, coupling, element positions and pulse phases to the clutter of all CPIs.
Writes dictionary.pt and a figure.

  torchstap calibrate data=file data.path=cpi.npy data.axes=[range,pulse,element]
  torchstap detect solver=sbl dictionary.path=DIR/dictionary.pt ...

  data= array=         as for detect
  cells.count=32 cells.first=
  fit.terms=[gains,coupling,positions,pulse_phases]    held-out cells choose among them, unless fit.select=false"""
    + COMMON,
    "train": """\
Train an unrolled solver. Writes weights.pt, checkpoints, a log and a figure.
Run it again with the same hydra.run.dir to resume.

  torchstap train model=joint steps=300
  torchstap detect solver=unrolled solver.name=DIR/weights.pt

  model=               base, joint; experiment=joint and then joint_refined make the shipped one
                       unrolled_sbl, with its own recipe; custom, with model._target_=ANY.SOLVER
  model.layers=20 learning_rate=0.025 trainer.devices=1
  loss=detection optimizer=adamw scheduler=plateau logger=tensorboard callbacks=[early_stopping]
  init=NAME            start from a shipped model or a file
  -m hydra/sweeper=optuna 'learning_rate=interval(0.01,0.1)'    search for the best settings
  scene=jammers        train on one scene; or data=file data.targets=targets.csv loss=detection, on a recording
  data=file experiment=fine_tune    fine-tune on it; experiment=learn_dictionary learns its dictionary"""
    + COMMON,
    "evaluate": """\
Run a seeded Monte Carlo study. Run it again with the same hydra.run.dir to resume.

  torchstap evaluate solver=sbl detector=amf scene=jammers
  torchstap evaluate experiment=pd_snr size=full

  experiment=          profiles, long_cpi, pd_snr, error_levels, roc, run_time, headline, unrolled,
                       ranking, flights, changes, short, slow, scenes, training_cells, filters,
                       false_alarms, achieved_pfa, mountaintop, few_cells, ablation, other_arrays,
                       few_cells_flights, quick_clutter, quick_cubes, convergence
  study=measured       on a recording: data=file data.path=FOLDER data.targets=targets.csv
  size=                quick, full
  compare=[a,b]        names from conf/methods.yaml, or weights files; `own` is solver with detector
  objective=-pd        the column that hydra/sweeper=optuna minimises
  -m shards=4 shard=0,1,2,3    split the trials over jobs"""
    + COMMON,
    "benchmark": """\
Score a solver beside the shipped ones, on the fixed scenes of the benchmark. Run it on an idle machine.
Run it again with the same hydra.run.dir to resume, or to add another solver.

  torchstap benchmark
  torchstap benchmark solver=trained solver.model=mine.Lista solver.path=weights.pt

  solver=              any of detect's; custom, with solver._target_=ANY.SOLVER, for one without weights
  name=                its label
  version=2            adds a long CPI, and a scene with all troubles at once
  compare=[a,b]        of unrolled_sbl, sbl, joint, base, jie_adm, adm and iaa
  size=                full; quick has a tenth of the trials"""
    + COMMON,
    "report": """\
Merge the results of `torchstap evaluate`, or compare the runs of `torchstap train`, in tables and figures.
It joins the shards of `torchstap detect`, lists the jobs of any sweep, and names those that are missing or have failed.

  torchstap report DIR [out=DIR]

The files go to DIR/report unless `out` is given. The exit status is 1 if anything is missing.
""",
    "check": """\
Run the solvers, the detectors and a training step on a device and on the CPU, and compare results and speed.
On CUDA, also say whether the Triton kernel is right and faster than the torch path.
The exit status is 1 if any result differs.

  torchstap check device=cuda

  problems=32          the batch
  radar.pulses=10 radar.elements=10
  compiled=true        include backend=compiled, which takes minutes to compile"""
    + COMMON,
}
