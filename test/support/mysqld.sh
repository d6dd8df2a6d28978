#!/bin/bash
# Stands in for mysqld in tests: has the real one initialise a data directory once, and copies its result after that.
set -euo pipefail
here=$(dirname "$0")
[ "${2-}" = --initialize-insecure ] || exec "$here/real/mysqld" "$@"

cached=$here/clusters/$UID
if [ ! -d "$cached" ]; then
  mkdir "$cached.$$"
  "$here/real/mysqld" "$1" "$2" --datadir="$cached.$$/data" "${@:4}"
  # A server makes these again when it starts, the first with an id of its own.
  rm -f "$cached.$$"/data/{auto.cnf,'#innodb_redo'/*_tmp}
  # Another test may have been quicker.
  ln -sn "$cached.$$" "$cached" 2>/dev/null || rm -r "$cached.$$"
fi
cp -Rp "$cached/data" "${3#*=}"
