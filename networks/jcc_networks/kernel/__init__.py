"""The inner loops of the power flow, compiled by Numba, with draws side by side in memory."""
