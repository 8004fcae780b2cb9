# The official DOLFINx, from conda-forge. `make` builds .venv from this file. By hand:
#   conda env create -f environment.yml && conda activate pecem && pip install .
name: pecem
channels:
  - conda-forge
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - mpich
  - libblas=*=*openblas # the solver may otherwise choose BLIS, with an unoptimised LAPACK
  - petsc=*=real*
  - petsc4py
  - slepc4py
  - scikit-sparse=0.4 # CHOLMOD, for the fine solver that the benchmarks race against
  # pip would bring these with second copies of BLAS, HDF5 and other libraries.
  - h5py
  - matplotlib-base>=3.8
  - numpy>=2
  - pillow
  - scipy>=1.13
  - pip
