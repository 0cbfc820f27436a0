"""How the power of an injection depends on the voltage across it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

#: The columns that describe a law, with the values that mean constant power at any voltage.
CONSTANT_POWER = {
    "const_z_p_percent": 0.0,
    "const_i_p_percent": 0.0,
    "const_z_q_percent": 0.0,
    "const_i_q_percent": 0.0,
    "exponent_p": 0.0,
    "exponent_q": 0.0,
    "v_low_pu": 0.0,
    "v_min_pu": 0.0,
    "v_max_pu": np.inf,
}

_BAND = 2  # the piece between v_min_pu and v_max_pu


@dataclass(frozen=True, eq=False)
class VoltageLaws:
    """The factor ``c0 * m**e + c1 * m + c2 * m**2`` on each port's P and Q at voltage ``m``.

    A law has four pieces, as in OpenDSS: an impedance up to ``v_low_pu``, a current that rises
    linearly up to ``v_min_pu``, the load's own law up to ``v_max_pu``, and an impedance above.
    pandapower's loads have only the third.
    """

    coefficients: np.ndarray  # (P and Q, 3 terms, ports, 4 pieces)
    exponents: np.ndarray  # (P and Q, ports, 4 pieces), of the first term
    edges: np.ndarray  # (3, ports), the voltages between the pieces

    @classmethod
    def build(cls, ports: int, nominal: ArrayLike = 1.0, **columns: ArrayLike) -> VoltageLaws:
        """Laws from the columns of `CONSTANT_POWER`, about each port's nominal voltage in pu."""
        given = {
            name: np.broadcast_to(np.asarray(values, dtype=float), ports)
            for name, values in {**CONSTANT_POWER, "nominal": nominal, **columns}.items()
        }
        low = np.minimum(given["v_low_pu"], given["v_min_pu"])
        bottom, top, base = given["v_min_pu"], given["v_max_pu"], given["nominal"]
        coefficients, exponents = np.zeros((2, 3, ports, 4)), np.zeros((2, ports, 4))
        for terms, exponent, part in zip(coefficients, exponents, "pq", strict=True):
            impedance = given[f"const_z_{part}_percent"] / 100
            current = given[f"const_i_{part}_percent"] / 100
            power = 1 - impedance - current
            with np.errstate(divide="ignore", invalid="ignore"):
                current_at_bottom = power / bottom + current + impedance * bottom
                slope = np.where(bottom > low, (current_at_bottom - low) / (bottom - low), 1.0)
            terms[2, :, 0] = 1.0
            terms[1:, :, 1] = low * (1 - slope), slope
            terms[:, :, _BAND] = power, current, impedance
            terms[2, :, 3] = power / top**2 + current / top + impedance
            exponent[:, _BAND] = given[f"exponent_{part}"]
            terms[0] /= base[:, None] ** exponent
            terms[1] /= base[:, None]
            terms[2] /= base[:, None] ** 2
        return cls(coefficients, exponents, np.array([low, bottom, top]) * base)

    @property
    def is_dependent(self) -> np.ndarray:
        """Which ports do not hold their power at every voltage."""
        shaped = self.coefficients[:, 1:, :, _BAND].any(axis=(0, 1))
        banded = (self.edges[1] > 0) | np.isfinite(self.edges[2])
        return shaped | banded | self.exponents.any(axis=(0, 2))

    def terms(self, magnitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients and exponents, (2, 3, ports), of the pieces in force at one state."""
        ports = np.arange(len(magnitude))
        piece = (magnitude > self.edges).sum(axis=0)
        exponents = np.empty((2, 3, len(ports)))
        exponents[:, 0], exponents[:, 1], exponents[:, 2] = self.exponents[:, ports, piece], 1, 2
        return self.coefficients[:, :, ports, piece], exponents

    def factors_and_slopes(self, magnitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The factors on P and Q, (2, ports), and their derivatives, at one state."""
        coefficients, exponents = self.terms(magnitude)
        terms = coefficients * magnitude**exponents
        return terms.sum(axis=1), (terms * exponents).sum(axis=1) / magnitude
