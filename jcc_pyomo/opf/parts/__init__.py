"""The built-in limits, controls, devices and costs."""
