#!/usr/bin/env bash
# `pip install` into a virtual environment, but faster: pip compiles bytecode on one core, and this does so on all.
# Usage: scripts/install.sh VENV [pip's arguments]
set -euo pipefail
venv=$1
shift
"$venv/bin/pip" install --quiet --no-compile "$@"
# Packages' own test suites are never imported. Some ship files that do not compile, which pip passes over too.
"$venv/bin/python" -W ignore -m compileall -qq -j 0 -x '/site-packages/.*/tests/' "$venv"/lib/python*/site-packages || true
