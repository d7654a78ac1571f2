#!/bin/sh
# Run the tests with each dependency at the lower bound that pyproject.toml gives it.
# It takes minutes and about 4 GB, so it is `make test-oldest`, not part of `make test`.
set -eu
cd "$(dirname "$0")/.."
work=build/oldest
"${PYTHON:-python3}" -m venv --clear "$work"
"$work/bin/python" - >"$work/bounds.txt" <<'END'
import re, tomllib
project = tomllib.load(open("pyproject.toml", "rb"))["project"]
for line in project["dependencies"] + project["optional-dependencies"]["petab"]:
    name, bound = re.match(r"([\w-]+)(?:\[\w+\])?>=([\d.]+)", line).groups()
    print(f"{name}=={bound}")
END
"$work/bin/pip" install --quiet --disable-pip-version-check -c "$work/bounds.txt" \
    -e '.[petab]' hypothesis psutil pytest
exec "$work/bin/python" -m pytest "$@"
