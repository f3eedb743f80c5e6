#!/bin/sh
# Installs what is missing, with apt or Homebrew. Elsewhere it says what to install.
#
#   deploy/setup.sh         what `anabranch dev` and the demo need
#   deploy/setup.sh test    that, and the linters, mail server, Chromium and packages of `make test`
set -eu
cd "$(dirname "$0")/.."

venv=target/venv
apt_packages='' brew_packages='' missing=''

have() { command -v "$1" >/dev/null 2>&1; }

# need DESCRIPTION APT_PACKAGE BREW_PACKAGE
need() {
    missing="$missing${missing:+, }$1"
    apt_packages="$apt_packages $2"
    brew_packages="$brew_packages $3"
}

have_postgres() {
    for initdb in "$(command -v initdb)" /usr/lib/postgresql/*/bin/initdb /usr/pgsql-*/bin/initdb \
        /opt/homebrew/opt/postgresql@*/bin/initdb /usr/local/opt/postgresql@*/bin/initdb \
        /home/linuxbrew/.linuxbrew/opt/postgresql@*/bin/initdb; do
        [ -x "$initdb" ] || continue
        major=$("$initdb" --version | sed 's/^[^0-9]*\([0-9]*\).*/\1/')
        [ "$major" -ge 15 ] && return 0
    done
    return 1
}

# Debian has a small build without windows.
chromium_package() {
    if [ -e /etc/debian_version ] && ! grep -qi ubuntu /etc/os-release; then
        echo chromium-headless-shell
    else
        echo chromium
    fi
}

as_root() {
    if [ "$(id -u)" -eq 0 ]; then "$@"; else sudo "$@"; fi
}

install_with_apt() {
    # Debian starts a server as soon as it is installed, unless this policy forbids it.
    policy=/usr/sbin/policy-rc.d
    if [ ! -e "$policy" ]; then
        trap 'as_root rm -f "$policy"' EXIT
        trap 'exit 1' INT TERM
        printf '#!/bin/sh\nexit 101\n' | as_root tee "$policy" >/dev/null
        as_root chmod +x "$policy"
    fi
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@"
}

have cargo || {
    echo "Rust is missing: install it from https://rustup.rs and run this again." >&2
    exit 1
}
have cc || need "a C compiler" build-essential gcc
have_postgres || need "PostgreSQL 15 or later" postgresql postgresql@17
have "${NATS_SERVER:-nats-server}" || [ -x /usr/sbin/nats-server ] ||
    need nats-server nats-server nats-server
if [ "${1:-}" = test ]; then
    [ -x /usr/sbin/dovecot ] || have dovecot || need "the Dovecot IMAP server" dovecot-imapd dovecot
    have openssl || need OpenSSL openssl openssl
    have npm || need "Node.js 20 or later with npm" "nodejs npm" node
    have "${CHROMIUM:-chromium-headless-shell}" || have chromium || have chromium-browser ||
        have google-chrome || [ -d "/Applications/Google Chrome.app" ] ||
        need Chromium "$(chromium_package) fonts-liberation" google-chrome
    have shellcheck || need ShellCheck shellcheck shellcheck
    python3 -c 'import ensurepip, venv' 2>/dev/null || need "Python 3 with venv" python3-venv python
fi

if [ -n "$missing" ]; then
    echo "Missing: $missing."
    # shellcheck disable=SC2086 # The lists are meant to split into words.
    if have apt-get && { [ "$(id -u)" -eq 0 ] || have sudo; }; then
        install_with_apt $apt_packages
    elif have brew; then
        brew install $brew_packages
    else
        echo "Install that with your package manager and run this again." >&2
        exit 1
    fi
    have_postgres || {
        echo "This system's PostgreSQL is older than 15: see https://www.postgresql.org/download/" >&2
        exit 1
    }
fi

if [ "${1:-}" = test ]; then
    cargo fmt --version >/dev/null 2>&1 || rustup component add rustfmt
    cargo clippy --version >/dev/null 2>&1 || rustup component add clippy
    if ! cmp -s tests/requirements.txt "$venv/requirements.txt"; then
        python3 -m venv "$venv"
        "$venv/bin/pip" install --quiet --disable-pip-version-check -r tests/requirements.txt
        cp tests/requirements.txt "$venv/requirements.txt"
    fi
    [ "$(node -p 'parseInt(process.versions.node)')" -ge 20 ] || {
        echo "This system's Node.js is older than 20: see https://nodejs.org/en/download" >&2
        exit 1
    }
    if ! cmp -s tests/browser/package-lock.json tests/browser/node_modules/installed.json; then
        npm ci --prefix tests/browser --silent --ignore-scripts --no-audit --no-fund
        cp tests/browser/package-lock.json tests/browser/node_modules/installed.json
    fi
fi
