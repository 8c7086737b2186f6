"""Differential equations with known homoclinic orbits, as models whose z plays no part."""

import nfjax as nf


class _Plain(nf.AbstractField):
    def coefficients(self, drive, x, t, slow):
        return 0.0, -10.0, 0.0

    def outputs(self, z, slow):
        return z.real

    def coupling(self):
        return []


class Jerk(_Plain):
    """x''' + x'' + b x' = c x − x². The origin is a saddle-focus, which is neutral at c = b + 2."""

    b: float
    c: float

    def slow_variables(self):
        return {"x": 1.0, "y": 1.0, "w": 1.0}

    def slow_rates(self, z, drive, x, t, slow):
        x, y, w = (slow[name] for name in "xyw")
        return {"x": y, "y": w, "w": -w - self.b * y + self.c * x - x**2}


class TwoSaddles(_Plain):
    """x'' = −a x + x³ + (b − x²) x'. A cycle joins its saddles ±√a where b = a/5, for a small a."""

    a: float
    b: float

    def slow_variables(self):
        return {"x": 1.0, "y": 1.0}

    def slow_rates(self, z, drive, x, t, slow):
        x, y = (slow[name] for name in "xy")
        return {"x": y, "y": -self.a * x + x**3 + (self.b - x**2) * y}
