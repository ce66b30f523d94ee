"""The methods, one to a file, and the table of them. Private."""

from raysolve.solvers.asyspcd import Asyspcd
from raysolve.solvers.base import Solver
from raysolve.solvers.dual.sdca import Sdca
from raysolve.solvers.fista import Fista
from raysolve.solvers.memory.ahsvrg import Ahsvrg
from raysolve.solvers.memory.asaga import Asaga
from raysolve.solvers.memory.hogwild import Hogwild
from raysolve.solvers.memory.kromagnon import Kromagnon
from raysolve.solvers.memory.qsaga import QSaga
from raysolve.solvers.memory.s2gd import S2gd
from raysolve.solvers.newton.solver import Newton

SOLVERS: dict[str, type[Solver]] = {
    solver.name: solver
    for solver in (Asaga, Kromagnon, Ahsvrg, S2gd, QSaga, Hogwild, Asyspcd, Sdca, Fista, Newton)
}
