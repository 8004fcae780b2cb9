"""The modes of one block, which two channels cross.

    -div(kappa grad psi) = lambda kappa / H^2 psi    on the block, with no flux through its sides.

Each channel has a mode of its own, with an eigenvalue near 1 / contrast. The next is of order ten.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import pecem_fenicsx as pecem

domain = mesh.create_unit_square(MPI.COMM_WORLD, 60, 60, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
values = np.ones((60, 60))
values[24, 5:55] = values[33:35, 12:36] = values[29:35, 34] = 1e6
kappa = pecem.cell_field(domain, values)
space = pecem.build_space(V, kappa, blocks=(3, 3))

# The block in the middle. Any rank may hold the cell that names it.
numbers = space.block_numbers()
x, y, _ = numbers.function_space.tabulate_dof_coordinates().T
middle = numbers.x.array[np.hypot(x - 0.5, y - 0.5) < 0.05]
block = space.block(domain.comm.allreduce(int(middle.max(initial=0)), op=MPI.MAX))

# Its mesh is a DOLFINx submesh, so forms can be assembled on it. A mode's energy is its eigenvalue.
psi = block.modes[2]
energy = kappa * ufl.inner(ufl.grad(psi), ufl.grad(psi)) * ufl.dx(block.mesh)
assembled = domain.comm.allreduce(
    fem.assemble_scalar(fem.form(energy, entity_maps=[block.entity_map]))
)
if domain.comm.rank == 0:
    print(f"second eigenvalue: {block.eigenvalues[1]:.6g}")
    print(f"third eigenvalue: {block.eigenvalues[2]:.6g}")
    print(f"energy of the third mode: {assembled:.6g}")

pictures = {
    f"psi {n + 1}, lambda = {abs(block.eigenvalues[n]):.2g}": block.modes[n] for n in range(3)
}
pictures[f"xi 1, mu = {block.extra_eigenvalues[0]:.3g}"] = block.extra_modes[0]
pecem.plot_fields("results/block_modes.png", pictures)
