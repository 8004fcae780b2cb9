# From the root of the checkout:
#   docker build -f docker/Dockerfile -t pecem .
# That has the official DOLFINx, from conda-forge. To build on the DOLFINx project's image, add:
#   --build-arg BASE=dolfinx/dolfinx:v0.11.0
ARG BASE=mambaorg/micromamba:2
FROM ${BASE}
USER root

# A package mirror, for the build only.
ARG PIP_INDEX_URL
# Trust what the base trusts, such as the certificate of a proxy: conda's Python has its own list.
ARG PIP_CERT=/etc/ssl/certs/ca-certificates.crt
ARG PIP_NO_CACHE_DIR=1
ARG PIP_ROOT_USER_ACTION=ignore

# A base that has DOLFINx keeps its own Python, PETSc and MPI, and /opt/venv is never made.
# Such a base finds DOLFINx through PYTHONPATH, so that is left alone.
# A base with micromamba gets environment.yml, which brings a C compiler. Any other gets the wheel.
ENV PATH=/opt/venv/bin:${PATH}
COPY constraints.txt environment.yml /opt/
RUN if python3 -c "import importlib.util as u; assert u.find_spec('dolfinx')" 2>/dev/null; then \
        exit 0; \
    fi \
    && export DEBIAN_FRONTEND=noninteractive \
    && apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates \
    && if command -v micromamba; then \
        micromamba env create --yes --root-prefix /tmp/mamba \
            --prefix /opt/venv --file /opt/environment.yml \
        && rm -rf /tmp/mamba; \
    else \
        apt-get install --yes --no-install-recommends gcc libc6-dev python3-dev python3-venv \
        && python3 -m venv /opt/venv \
        && printf '[install]\nconstraint = /opt/constraints.txt\n' > /opt/venv/pip.conf \
        && /opt/venv/bin/pip install dolfinx-solver-real; \
    fi \
    && rm -rf /var/lib/apt/lists/*

COPY LICENSE README.md _pecem_launcher.py pyproject.toml /tmp/source/
COPY pecem_fenicsx /tmp/source/pecem_fenicsx
RUN python3 -m pip install "/tmp/source[files,modflow,eclipse]" \
    && rm -rf /tmp/source \
    && python3 -c "import pecem_fenicsx"

# Any user id can write the home (form and font caches) and the results, so that
# `--user "$(id -u):$(id -g)"` gives files that belong to the host's user.
COPY demos /home/pecem/demos
RUN useradd --non-unique --uid 1000 --no-create-home --home-dir /home/pecem pecem \
    && mkdir /home/pecem/results \
    && chmod -R a+rX /home/pecem \
    && chmod 1777 /home/pecem /home/pecem/results
ENV HOME=/home/pecem
USER pecem
WORKDIR /home/pecem
ENTRYPOINT []
CMD ["python", "demos/allen_cahn.py"]
