"""The models of the interference, the choice among them, and the filter that a model gives."""
