"""`torchstap benchmark`."""

from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from torchstap.cli import build
from torchstap.cli.commands import report
from torchstap.evaluation import run_benchmark
from torchstap.evaluation.benchmark import SHIPPED
from torchstap.support.checks import InputError


def run(config: DictConfig, folder: Path) -> None:
    compare = [config.compare] if isinstance(config.compare, str) else list(config.compare or ())
    own = {_name(config): build.factory(config.solver, "solver")} if "solver" in config else {}
    if not own and config.name is not None:
        raise InputError("name labels a solver of your own; add solver=...")
    options = {"size": config.size, "device": str(build.device(config)), "progress": config.progress}
    report.write(run_benchmark(own, folder, compare=compare, version=config.version, **options), folder / "report")


def _name(config: DictConfig) -> str:
    choice = HydraConfig.get().runtime.choices["solver"]
    own_class = config.solver.get("model") if choice == "trained" else config.solver._target_
    name = str(own_class).rpartition(".")[2] if choice in ("trained", "custom", None) else choice
    return str(config.name or (f"own_{name}" if name in SHIPPED else name))
