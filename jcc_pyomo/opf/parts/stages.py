"""The order in which parts are built, so that each finds what it refers to."""

UNCERTAINTY, ACTIVE_POWER, DEVICES, COSTS = range(4)
