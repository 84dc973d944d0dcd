"""The steps of `detect`. Each asks the detector, through `Detector`, for what differs between methods."""
