# Sourced by the other scripts. Moves to the project's root and defines `install`.
cd "$(dirname "$0")/.."

# install NAME PIP-ARGUMENTS...: into .venv, once for each version of pyproject.toml.
install() {
    stamp=".venv/installed-$1"
    shift
    [ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
    if ! cmp -s pyproject.toml "$stamp"; then
        echo "Installing $* into .venv" >&2
        .venv/bin/python -m pip install --quiet --disable-pip-version-check "$@"
        cp pyproject.toml "$stamp"
    fi
}
