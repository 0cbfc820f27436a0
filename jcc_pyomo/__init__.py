"""Joint chance constraints for Pyomo."""
