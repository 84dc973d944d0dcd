"""Targets that lie in many range cells, and so would train every filter against themselves."""
