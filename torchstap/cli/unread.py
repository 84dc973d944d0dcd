"""Settings that a run would accept and then ignore. A preset may hold such keys, but a typed one is a mistake."""

from hydra.core.hydra_config import HydraConfig

from torchstap.support.checks import InputError


def typed(*keys: str) -> list[str]:
    """The overrides on the command line that set one of the `keys`, or a key under one."""
    prefixes = tuple(f"{key}{end}" for key in keys for end in "=.")
    return [override for override in HydraConfig.get().overrides.task if override.lstrip("+").startswith(prefixes)]


def refuse(*keys: str, because: str) -> None:
    if overrides := typed(*keys):
        raise InputError(f"{overrides[0]} would have no effect, as {because}; leave it out")
