"""The methods, one to a file, and the table of them. Private."""

from raysolve.solvers.ahsvrg import Ahsvrg
from raysolve.solvers.asaga import Asaga
from raysolve.solvers.asyspcd import Asyspcd
from raysolve.solvers.base import Solver
from raysolve.solvers.fista import Fista
from raysolve.solvers.hogwild import Hogwild
from raysolve.solvers.kromagnon import Kromagnon
from raysolve.solvers.newton import Newton
from raysolve.solvers.qsaga import QSaga
from raysolve.solvers.s2gd import S2gd
from raysolve.solvers.sdca import Sdca

SOLVERS: dict[str, type[Solver]] = {
    solver.name: solver
    for solver in (Asaga, Kromagnon, Ahsvrg, S2gd, QSaga, Hogwild, Asyspcd, Sdca, Fista, Newton)
}
