"""`Solver`: xnrg behind the interface that TRIQS's impurity solvers have."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from functools import cached_property, partial
from typing import Any, Unpack

import numpy as np
import xarray as xr
from h5.formats import register_class
from triqs.gf import make_gf_from_fourier
from triqs.utility import mpi

from .. import _checks
from .._calls.green import green
from .._checks import NumericalWarning, warn
from .._declaration import with_options
from .._models.model import Model
from .._options.entries import PoleOptions
from .._options.spectra import AdaptiveOptions, Along
from .._sweep.ranks import shared
from .._types import Keywords, Unchecked
from ._closing import Closing
from ._dyson import OwnMesh, error_of_green, functions_of, what_the_mesh_misses
from ._functions import TriqsFunction
from ._hybridization import Input, checked_input, warn_of_cut_band
from ._impurity import Problem
from ._matrices import causal
from ._operators import (
    TriqsOperator,
    bilinear,
    converted,
    in_triqs,
    is_small,
    levels_of,
    one_particle_matrix,
)
from ._solution import ImpuritySolution
from ._state import Finished, SolverState


class TriqsOptions(AdaptiveOptions, PoleOptions):
    pass


class Solver(SolverState):
    """An impurity solver for TRIQS. Fill `Delta_w`, call `solve`, and read `G_w` and `Sigma_w`.

    `Delta`, `G0`, `Sigma` and `G` are each a `BlockGf` on real frequencies, as `G_w`, and on
    Matsubara frequencies, as `G_iw`. They obey G⁻¹ = ω - h_loc0 - Δ - Σ. A solver can be stored in
    an `HDFArchive`.

    Parameters
    ----------
    beta
        The inverse temperature.
    gf_struct
        The name and the size of each block, with up to 8 indices in all.
    n_iw
        The number of positive Matsubara frequencies.
    mesh
        A `MeshReFreq` that covers the bath and the spectrum. By default it has 4001 points from
        -10 to 10.
    n_tau
        The number of imaginary times of `G_tau`.

    Examples
    --------
    >>> from triqs.gf import SemiCircular
    >>> from triqs.operators import n
    >>> S = xnrg.triqs.Solver(beta=20, gf_struct=[("up", 1), ("down", 1)])
    >>> _ = S.Delta_w << 0.25 * SemiCircular(1.0)
    >>> S.solve(h_int=n("up", 0) * n("down", 0), h_loc0=-0.5 * (n("up", 0) + n("down", 0)))
    >>> round(S.average(n("up", 0)), 6), S.result.symmetry
    (0.5, 'isospin+spin')
    """

    _hdf5_format_ = "XnrgSolver"
    _has_warned_of_mesh = False

    def __repr__(self) -> str:
        return f"Solver(beta={self.beta:g}, gf_struct={self.gf_struct})"

    @with_options(**dict.fromkeys(("Lambda", "z", "keep", "T_min", "broadening")))
    def solve(
        self,
        h_int: TriqsOperator,
        h_loc0: TriqsOperator | None = None,
        *,
        correlators: Sequence[str] | Mapping[str, Any] | None = None,
        along: Along | None = None,
        **options: Unpack[TriqsOptions],
    ) -> None:
        """Solve the impurity in the bath of `Delta_w`. Under `mpirun`, every rank must call it.

        Without `accuracy`, the defaults of `Lambda`, `z`, `keep`, `T_min` and `broadening` are
        those of `xnrg.dmft.solve` for so many bands.

        Parameters
        ----------
        h_int
            The interaction. Σ includes whatever it has for single particles.
        h_loc0
            The terms for single particles, with -μ. By default they are those that `update_Delta`
            has found, and otherwise zero.
        correlators
            For `result`: "chi_spin" and "chi_charge", or a dict from names to pairs of operators.
        along
            For `result`: a change of the bath to differentiate along, as in `xnrg.green`.
        wrt
            For `result`: a dict from the name of each parameter to the operator that it
            multiplies. Or a list of "mu", and of "h_int" and "h_loc0" for a factor on those.
        observe
            A dict from names to Hermitian operators, whose averages then need no further run.
        """
        given = dict(options) | {"along": along}
        run = partial(self._run, h_int, h_loc0, correlators, given)
        self._accept(shared(mpi.world, run))

    def _run(
        self,
        h_int: Unchecked,
        h_loc0: Unchecked,
        correlators: Unchecked,
        options: Keywords,
        ranks: Executor | None,
    ) -> Finished:
        self._require_a_new_delta()
        Delta, h_loc0 = self._input(), self._checked_levels(h_loc0)
        wrt, observe = options.pop("wrt", ()), options.pop("observe", None)
        problem = Problem.of(self._layout, h_int, h_loc0, Delta, 1 / self.beta, wrt, observe)
        options["wrt"] = [*wrt] if isinstance(wrt, Mapping) else wrt
        moving_bath = options["along"] is not None or problem.moves_a_bath(options["wrt"])
        stand_ins, model = problem.stand_ins(moving_bath), problem.model()
        arguments = problem.arguments(stand_ins, correlators, options)
        if arguments.get("executor") is None and ranks is not None:
            arguments["executor"] = ranks
            if "z" in arguments and np.size(arguments["z"]) < mpi.size:
                warn(f"{mpi.size} ranks share {np.size(arguments['z'])} values of z: some are idle")
        result = green(model, omega=self._own.omega, matsubara=self.n_iw, **arguments)
        layout = problem.layout
        solution = ImpuritySolution(
            layout, result, stand_ins, one_particle_matrix(problem.h_int, layout)
        )
        solution.check()
        levels = self._layout.split(levels_of(h_loc0, self._layout))
        functions, own_mesh = functions_of(solution, Delta, levels, self._linear, self._own)
        self._warn_of_mesh(what_the_mesh_misses(self._linear, functions["G_w"], own_mesh), Delta)
        functions["Delta_w"] = self._blocks("Delta_w")
        return Finished(
            solution, functions, own_mesh, None if Delta.axis.is_linear else Delta.offset
        )

    def _checked_levels(self, h_loc0: Unchecked) -> TriqsOperator | None:
        if h_loc0 is None or self._h_loc0 is None:
            return self._h_loc0 if h_loc0 is None else h_loc0
        given, own = (levels_of(x, self._layout) for x in (h_loc0, self._h_loc0))
        if self._has_new_delta and np.abs(given - own).max() > 1e-6 * self._own.omega[-1]:
            warn(
                f"h_loc0 is not that of the lattice, {self._h_loc0}, so the impurity is none of "
                "its sites: leave h_loc0 out here, and pass further terms to update_Delta",
                NumericalWarning,
            )
        return h_loc0

    def _warn_of_mesh(self, missed: str, Delta: Input) -> None:
        if missed and Delta.axis is self._linear:
            warn(
                f"{missed}. A Δ that is made from G_w or Sigma_w will be wrong: take a finer or "
                "wider mesh, or close the loop on xnrg's own, by update_Delta or set_Delta",
                NumericalWarning,
            )
        elif missed and not self._has_warned_of_mesh:
            self._has_warned_of_mesh = True
            warn(f"{missed}. `own_mesh` and `result` have finer frequencies", NumericalWarning)

    @property
    def _solution(self) -> ImpuritySolution:
        if self._solved is None:
            raise ValueError("there is no result yet: call solve first")
        return self._solved

    @property
    def result(self) -> xr.Dataset | None:
        """The Dataset of `xnrg.green`, with its errors and derivatives, or None before `solve`."""
        return self._solved.result if self._solved else None

    @property
    def model(self) -> Model:
        """The `xnrg.Model` that was solved, for other calls such as `xnrg.thermal`."""
        return self._solution.model

    @property
    def labels(self) -> dict[tuple[str, int], str]:
        """For each index of `gf_struct`, the orbital and spin that it is in `result`."""
        layout = self._solution.layout
        return {(*index,): str(x) for index, x in zip(layout.indices, layout.modes, strict=True)}

    @property
    def own_mesh(self) -> OwnMesh:
        """`Delta`, `Sigma` and `G` of the last solution, on the logarithmic frequencies `omega`.

        Each is a dict from the name of a block to an array over [ω, row, column].
        """
        omega, *functions = self._own_mesh
        return OwnMesh(omega.copy(), *({k: x.copy() for k, x in f.items()} for f in functions))

    @property
    def G_tau(self) -> TriqsFunction | None:
        """The Fourier transform of `G_iw`, or None before `solve`."""
        return self._solved and make_gf_from_fourier(self.G_iw, self.n_tau)

    def average(self, operator: TriqsOperator) -> float | complex:
        """The thermal average of any operator on the impurity.

        It costs nothing for a combination of the occupations, h_int and what was passed as
        `observe`. Any other takes a further run, on the rank that asks.

        Parameters
        ----------
        operator
            One of TRIQS. The average is real if it is Hermitian.
        """
        own = converted("operator", operator, self._solution.layout)
        value = self._solution.average(own).value
        return value.real if is_small(own - own.dag, own) else value

    def error(self, of: str | TriqsOperator) -> TriqsFunction | float:
        """The estimated error of one solution, at its Δ.

        Parameters
        ----------
        of
            "G_w", "Sigma_w", "G_iw" or "Sigma_iw", which gives a `BlockGf` with the errors of the
            real and the imaginary parts; or an operator, for the error of its average.
        """
        solution = self._solution
        if not isinstance(of, str):
            return solution.average(converted("of", of, solution.layout)).error
        found = getattr(self, _checks.choice("of", of, ("G_w", "Sigma_w", "G_iw", "Sigma_iw")))
        found = found.copy()
        for name, x in solution.error_of_Sigma("_matsubara" if "_iw" in of else "").items():
            if of.endswith("_iw"):
                own = np.concatenate([x[::-1].mT, x])
            else:
                own = self._own.at(self._linear.omega, x)
            found[name].data[:] = error_of_green(found[name].data, own) if of[0] == "G" else own
        return found

    def set_Delta(self, Delta: Mapping[str, np.ndarray], mixing: float = 1.0) -> float:
        """Give the next Δ on the frequencies `own_mesh.omega`, which hold a Kondo peak.

        `Delta_w` then shows a sample of it. If a script changes that, the solver takes the sample.

        Parameters
        ----------
        Delta
            A dict from the name of each block to an array over [ω, row, column].
        mixing
            The share of this Δ. The rest is the present one.

        Returns
        -------
        float
            How far this Δ is from the present one: the largest difference on Matsubara
            frequencies, over the largest value.
        """
        shapes = {k: (len(self._own.omega), x, x) for k, x in self._layout.sizes.items()}
        if not isinstance(Delta, Mapping) or {k: np.shape(x) for k, x in Delta.items()} != shapes:
            raise ValueError(f"Delta must be a dict of arrays, with the shapes {shapes}")
        blocks = {name: np.array(Delta[name], complex) for name in shapes}
        return self._take(checked_input("Delta", self._own, blocks), mixing)

    @cached_property
    def _closing(self) -> Closing:
        return Closing(self._layout, self._own.omega, 1 / self.beta)

    def update_Delta(
        self,
        lattice: Any,
        mu: float,
        *,
        h_loc0: TriqsOperator | None = None,
        mixing: float = 1.0,
        correlated: Sequence[int] | Sequence[Sequence[int]] | None = None,
    ) -> float:
        """A lattice's self-consistency: from Σ to the next Δ, on the frequencies of `own_mesh`.

        What a script has done to `Sigma_w` is added to that Σ, so `S.Sigma_w << U / 2` is a first
        guess. The next `solve` takes the lattice's levels and -μ as its `h_loc0`.

        Parameters
        ----------
        lattice
            A `TBLattice` or an `xnrg.dmft.Lattice`, without spin. Or a density of states, such as
            `xnrg.Semicircle()` or a `DOS` of TRIQS, or a list with one for each orbital.
        mu
            The chemical potential.
        h_loc0
            Terms for single particles that each site has beyond the lattice's and -μ, such as a
            field, or minus a double counting.
        mixing
            The share of the new Δ. The rest is the present one.
        correlated
            The orbitals of a lattice that have this Σ, counted from 1; or several such lists, for
            equal sites. By default they are all.

        Returns
        -------
        float
            As for `set_Delta`. The loop has converged when it is small.
        """
        layout, own, mu = self._layout, self._own, _checks.number("mu", mu)
        local, Sigma = levels_of(h_loc0, layout), self._own_mesh.Sigma
        if self._is_changed("Sigma_iw") and not self._is_changed("Sigma_w"):
            warn("Sigma_iw was changed, but update_Delta reads Sigma_w alone", NumericalWarning)
        now, left = self._blocks("Sigma_w"), self._left["Sigma_w"]
        if not all(np.isfinite(x).all() for x in now.values()):
            raise ValueError("Sigma_w is not finite everywhere")
        Sigma = {k: x + self._linear.at(own.omega, now[k] - left[k]) for k, x in Sigma.items()}
        closed = self._closing(lattice, correlated, mu, layout.joined(Sigma) + local)
        new = Input(own, layout.split(causal(closed.Delta)), layout.split(0 * local))
        if not max(np.abs(x).max() for x in new.Gamma.values()) > 1e-6 * own.omega[-1]:
            raise ValueError(f"at mu = {mu:g} the lattice's bands lie beyond the ends of the mesh")
        warn_of_cut_band("the lattice's Δ", own.omega, new.Gamma)
        change = self._take(new, mixing)
        levels = closed.levels + local - mu * np.eye(len(local))
        self._h_loc0 = in_triqs(bilinear(levels, layout), layout)
        return change


register_class(Solver)
