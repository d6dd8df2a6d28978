#!/bin/bash
# Stands in for initdb in tests: runs the real one once for each set of options, and copies its result after that.
set -euo pipefail
here=$(dirname "$0")
[ "$1" = -D ] || exec "$here/real/initdb" "$@"
data=$2 options=() password_file=''
for option in "${@:3}"; do
  case $option in
    --pwfile=*) password_file=${option#*=} ;;
    *) options+=("$option") ;;
  esac
done

cached=$here/clusters/$(echo "$UID ${options[*]}" | cksum | cut -d ' ' -f 1)
if [ ! -d "$cached" ]; then
  mkdir "$cached.$$"
  "$here/real/initdb" -D "$cached.$$/data" "${options[@]}" --pwfile="$password_file"
  rm "$cached.$$"/data/pg_wal/0*
  # Tests' tables are too small to repay compiling a query.
  echo 'jit = off' >>"$cached.$$/data/postgresql.conf"
  # Another test may have been quicker.
  ln -sn "$cached.$$" "$cached" 2>/dev/null || rm -r "$cached.$$"
fi
cp -Rp "$cached/data" "$data"

# Servers are told apart by their system identifier, with which the control file begins. pg_resetwal mends the checksum.
dd if=/dev/urandom of="$data/global/pg_control" bs=7 count=1 conv=notrunc 2>/dev/null
"$here/pg_resetwal" -f "$data" >/dev/null 2>&1
echo "ALTER ROLE CURRENT_USER PASSWORD '$(cat "$password_file")'" |
  "$here/postgres" --single -F -c exit_on_error=on -D "$data" postgres >/dev/null
