#!/usr/bin/env bash
# Build docker/Dockerfile and run its demo on one rank and on two, into a mounted folder.
# With a Docker engine, BASE chooses the base image. Without one, buildah builds on a Debian
# trixie made by debootstrap, with the host's micromamba; that needs root but no image registry.
set -euo pipefail
cd "$(dirname "$0")/.."

image=pecem-test
results=/home/pecem/results
limit=600 # seconds for one run
official=yes # whether the image must have conda-forge's DOLFINx
[[ -z ${BASE:-} ]] || official=

fail() {
    echo "docker-test: $1" >&2
    exit 1
}

scratch=$(mktemp -d)
trap 'rm -rf --one-file-system "$scratch"' EXIT
chmod 755 "$scratch"

# Root could write anywhere, so it stands in as a user that the image does not know.
user=$(id -u):$(id -g)
((EUID != 0)) || user=4321:4321

build_options=(--file docker/Dockerfile --tag "$image")
index=${PIP_INDEX_URL:-$(python3 -m pip config get global.index-url 2>/dev/null || true)}
[[ $index != http* ]] || build_options+=(--build-arg "PIP_INDEX_URL=$index")

build_with_docker() {
    docker build "${build_options[@]}" ${BASE:+--build-arg "BASE=$BASE"} .
}

# Both runners take the user (empty for the image's own), the folder to mount and the command.
run_with_docker() {
    timeout "$limit" docker run --rm --init --shm-size=512m ${1:+--user "$1"} \
        --volume "$2:$results" "$image" "${@:3}"
}

install_buildah() {
    ((EUID == 0)) || fail "no Docker engine answers: start one, or run as root to use buildah"
    if ! type buildah debootstrap >/dev/null 2>&1; then
        type apt-get >/dev/null 2>&1 || fail "install Docker, or buildah and debootstrap"
        echo "No Docker engine answers: installing buildah and debootstrap"
        apt-get update -qq
        DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends \
            buildah debootstrap >/dev/null
    fi
}

# Write a minimal trixie, from the host's Debian mirror, to the given archive.
bootstrap_trixie() {
    local mirror
    # shellcheck disable=SC2016 # apt expands the field
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' 2>/dev/null |
        grep -m 1 '^http' || true)
    echo "Making a stand-in base with debootstrap, kept as $1"
    debootstrap --variant=minbase trixie "$scratch/trixie" ${mirror:+"$mirror"} \
        >"$scratch/log" 2>&1 || fail "debootstrap failed: $(tail -n 5 "$scratch/log")"
    rm -f "$scratch"/trixie/var/cache/apt/archives/*.deb
    mkdir -p "$(dirname "$1")"
    tar -C "$scratch/trixie" -cf "$1.part" .
    mv "$1.part" "$1"
}

build_with_buildah() {
    local archive=.cache/trixie.tar certificates=/usr/local/share/ca-certificates base micromamba
    [[ -z ${BASE:-} ]] || fail "BASE needs a Docker engine"
    install_buildah
    [[ -f $archive ]] || bootstrap_trixie "$archive"

    export BUILDAH_ISOLATION=chroot STORAGE_DRIVER=vfs
    buildah=(buildah --root "$scratch/storage" --runroot "$scratch/run")
    base=$("${buildah[@]}" from scratch)
    "${buildah[@]}" add --quiet "$base" "$archive" /
    [[ ! -d $certificates ]] || "${buildah[@]}" copy --quiet "$base" $certificates $certificates
    if micromamba=$(type -P micromamba); then
        "${buildah[@]}" copy --quiet "$base" "$(realpath "$micromamba")" /usr/bin/micromamba
    else
        echo "No micromamba to put into the stand-in base: the image will have the DOLFINx wheel"
        official=
    fi
    "${buildah[@]}" config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin "$base"
    "${buildah[@]}" commit --quiet --rm "$base" localhost/trixie >/dev/null

    "${buildah[@]}" bud --pull-never --build-arg BASE=localhost/trixie "${build_options[@]}" .
}

run_with_buildah() {
    local container command=("${@:3}")
    # `buildah run` ignores the image's default command, so read it.
    # shellcheck disable=SC2016 # a Go template
    ((${#command[@]})) || read -ra command <<<"$("${buildah[@]}" inspect --type image \
        --format '{{range .OCIv1.Config.Cmd}}{{.}} {{end}}' "$image")"
    container=$("${buildah[@]}" from --pull-never "$image")
    timeout "$limit" "${buildah[@]}" run ${1:+--user "$1"} --volume "$2:$results" \
        "$container" -- "${command[@]}"
    "${buildah[@]}" rm "$container" >/dev/null
}

# Takes a name for the run, then its command.
check_demo() {
    local folder=$scratch/$1
    echo "== The demo: $1"
    install -d -o "${user%:*}" -g "${user#*:}" "$folder"
    "run_with_$engine" "$user" "$folder" "${@:2}"
    [[ -s $folder/allen_cahn.png ]] || fail "$1: no figure in the mounted folder"
    [[ -n $(find "$folder/allen_cahn.png" -user "${user%:*}") ]] ||
        fail "$1: the figure does not belong to the host's user"
}

engine=buildah
if timeout 20 docker info >/dev/null 2>&1; then
    engine=docker
fi
"build_with_$engine"

echo "== The image's own user is not root, has the command, and gets one MPI world of two ranks"
# shellcheck disable=SC2016 # expanded in the container
"run_with_$engine" "" "$(mktemp -d "$scratch/empty.XXXX")" sh -ec '
    test "$(id -u)" != 0
    test -z "$1" || ls /opt/venv/conda-meta/fenics-dolfinx-*.json
    pecem list
    mpirun -n 2 python -c "from mpi4py import MPI; assert MPI.COMM_WORLD.size == 2"' sh "$official"
check_demo one-rank
check_demo two-ranks mpirun -n 2 python demos/allen_cahn.py
echo "docker-test passed with $engine in $SECONDS s"
