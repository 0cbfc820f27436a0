"""Feeders, their sensitivities and batched AC power flow."""
