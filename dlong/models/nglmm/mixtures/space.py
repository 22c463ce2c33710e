"""The coordinates in which the search moves, and the way from them to the kernels' points.

A part's whole variance, its tails and its skewness are nearly orthogonal, which the paper's parameters are not. So the
coordinates are beta; the logarithms of the whole variances, for the effects as `U D U'` with a unit triangle U; log
kappa; for each shape `log(1 + 1 / nu)`, in which the likelihood is nearly quadratic at both ends; and for each skewness
the ratio a of the deviation that the mixing variable gives the mean, to that of the rest.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dlong.models.nglmm.mixtures import filter_kernels as layout
from dlong.models.nglmm.mixtures.laws import Options, laws_of, shaped
from dlong.models.nglmm.mixtures.mesh import Mesh
from dlong.models.nglmm.processes import parameter_count
from dlong.numerics.arrays import Array, Floats
from dlong.numerics.covariance import Structure
from dlong.numerics.linalg import symmetric, times, transposed

#: Where the scalars of a part lie in a point: its variance, nu and mu.
PLACES = {
    "driver": (layout.VAR_DRIVER, layout.NU_DRIVER, layout.MU_DRIVER),
    "noise": (layout.VAR_NOISE, layout.NU_NOISE, layout.MU_NOISE),
}
_STEP = 1e-6  # of the Hessian's differences
_TINY = 1e-40j


class Parameters(NamedTuple):
    """The paper's parameters, or stacks of them. `scalars` are the first entries of a point."""

    scalars: Array
    beta: Array
    mu: Array  # of the effects
    factor: Array  # of their covariance

    def point(self) -> Floats:
        """As the kernels take them."""
        skew = times(np.linalg.pinv(self.factor, rcond=1e-14), self.mu)
        return np.concatenate([self.scalars, self.beta, skew, self.factor.reshape(*skew.shape[:-1], -1)], axis=-1)


@dataclass(frozen=True)
class Space:
    """`gap` is the typical time between visits, over which the driver's tails are measured."""

    options: Options
    fixed: int
    structure: Structure
    gap: float

    @cached_property
    def places(self) -> dict[str, slice]:
        """The coordinates by name. They lie in the order of the estimate's labels."""
        q, count, skewed = sum(self.structure.sizes), parameter_count(self.options["process"]), self.options["skew"]
        sizes = {"beta": self.fixed, "var(effects)": q, "cov(effects)": len(self.structure) - q}
        sizes |= dict.fromkeys([*["var(driver)", "kappa"][:count], "var(noise)"], 1)
        sizes |= {f"nu({part})": 1 for part in shaped(self.options)}
        sizes |= {f"mu({part})": q if part == "effects" else 1 for part in skewed}
        ends = np.cumsum(list(sizes.values())).tolist()
        return {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}

    def __len__(self) -> int:
        return max(place.stop for place in self.places.values())

    def vector(self, default: float, values: dict[str, float | Floats]) -> Floats:
        """From values by name. A name that the model lacks is passed over."""
        out = np.full(len(self), default)
        for name in values.keys() & self.places.keys():
            out[self.places[name]] = values[name]
        return out

    def parameters(self, theta: Array) -> Parameters:
        """For a stack of coordinates, which may be complex."""
        own, q = {name: theta[..., place] for name, place in self.places.items()}, sum(self.structure.sizes)
        scalars = np.zeros((*theta.shape[:-1], layout.BETA), theta.dtype)
        scalars[..., [layout.NU_DRIVER, layout.NU_NOISE, layout.NU_EFFECTS]] = 1.0
        if "kappa" in own:
            scalars[..., layout.KAPPA] = np.exp(own["kappa"][..., 0])
        for part, places in PLACES.items():
            if f"var({part})" in own:
                root = np.exp(own[f"var({part})"][..., None] / 2)
                nu, mu, root = self._part(part, own, root)
                scalars[..., places] = np.concatenate([root[..., 0] ** 2, nu, mu], axis=-1)
        unit = self.structure.matrix(np.concatenate([0 * own["var(effects)"], own["cov(effects)"]], axis=-1))
        nu, mu, factor = self._part(
            "effects", own, (np.tril(unit) + np.eye(q)) * np.exp(own["var(effects)"] / 2)[..., None, :]
        )
        scalars[..., layout.NU_EFFECTS] = nu[..., 0]
        return Parameters(scalars, own["beta"], mu, factor)

    def _part(self, part: str, own: dict[str, Array], root: Array) -> tuple[Array, Array, Array]:
        """Nu, mu and a root of the variance, from a root of the whole variance."""
        nu = 1 / np.expm1(own[name]) if (name := f"nu({part})") in own else np.ones_like(root[..., 0, :1])
        if name in own:
            nu = 2 + 2 * nu if self.options[part] == "t" else nu / self.gap if part == "driver" else nu
        a = own.get(f"mu({part})", 0 * root[..., 0])
        root = root / np.sqrt(1 + np.sum(a * a, axis=-1))[..., None, None]
        return nu, np.sqrt(nu) * times(root, a), root

    def slopes(self, theta: Floats) -> Floats:
        """(..., coordinates, size): what takes the kernels' scores to those of the coordinates."""
        moved = self.parameters(theta[..., None, :] + _TINY * np.eye(len(self)))
        scalars, beta, mu, factor = (values.imag / _TINY.imag for values in moved)
        logs, inverse = moved.scalars.real[..., : layout.MU_DRIVER], np.linalg.inv(moved.factor.real[..., :1, :, :])
        scalars[..., : layout.MU_DRIVER] /= np.where(logs > 0, logs, 1.0)
        relative = 2 * symmetric(inverse @ factor)
        return np.concatenate([scalars, beta, times(inverse, mu), relative.reshape(*mu.shape[:-1], -1)], axis=-1)

    def stencil(self, theta: Floats) -> Floats:
        """The coordinates, and then each moved a little."""
        return theta + _STEP * np.eye(len(self) + 1, len(self), -1)

    def hessian(self, theta: Floats, scores: Floats) -> Floats:
        """From the kernels' scores at the stencil's points."""
        own = times(self.slopes(self.stencil(theta)), scores)
        return symmetric(transposed(own[1:] - own[0]) / _STEP)

    def mesh(self, theta: Floats) -> Mesh:
        """One that suits these coordinates. Heavy tails leave most of the noise smaller than its variance."""
        scalars, nu = self.parameters(theta).scalars, self.places.get("nu(noise)")
        driver = np.exp(theta[self.places["var(driver)"]][0]) if "var(driver)" in self.places else 1.0
        driver *= 10 * self.gap if self.options["driver"] == "cauchy" else 1.0
        noise = scalars[layout.VAR_NOISE] * (np.exp(-theta[nu][0]) if nu else 1.0)
        return Mesh.suiting(
            laws_of(self.options).kind, self.gap, driver / noise, scalars[layout.KAPPA], self.options["mesh"]
        )
