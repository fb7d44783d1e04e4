#!/usr/bin/env bash
# Runs a command that starts the lab: as you if you may make user namespaces, else with sudo.
if [ "$(id -u)" = 0 ] || ! command -v unshare >/dev/null || unshare -Urn true 2>/dev/null; then
  exec "$@"
fi
echo "User namespaces are switched off on this machine, so the lab runs with sudo." >&2
exec sudo env "PATH=$PATH" PYTHONDONTWRITEBYTECODE=1 "$@"
