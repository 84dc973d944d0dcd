"""Which cells may train: those without a strong return, once each extended target is confined to its own cell."""
