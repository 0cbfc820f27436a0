"""Row generation, constraint tightening and calibration: what the methods build on."""
