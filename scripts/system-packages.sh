#!/usr/bin/env bash
# Installs the Debian or Ubuntu packages that the named groups lack: python, lab, test, bench.
set -euo pipefail
PATH="$PATH:/usr/sbin:/sbin"
prometheus=.venv/prometheus
missing=()
optional=()
unpack_prometheus=false

has() { command -v "$1" >/dev/null; }
need() { has "$1" || missing+=("$2"); }

for group in "$@"; do
  case $group in
    python)
      "${PYTHON:-python3}" -c 'import ensurepip' 2>/dev/null || missing+=(python3 python3-venv) ;;
    lab)
      need mnexec mininet; need unshare util-linux; need ifconfig net-tools; need ip iproute2
      need ethtool ethtool; need ping iputils-ping; need iperf iperf ;;
    bench)
      need fping fping ;;
    test)
      need openssl openssl; need git git
      if ! has chromedriver; then
        if grep -qs '^ID=ubuntu' /etc/os-release; then optional+=(chromium-chromedriver)
        else optional+=(chromium chromium-driver); fi
      fi
      has promtool || [ -x $prometheus/usr/bin/promtool ] || unpack_prometheus=true ;;
  esac
done
[ $((${#missing[@]} + ${#optional[@]})) -gt 0 ] || $unpack_prometheus || exit 0

if ! has apt-get; then
  echo "No apt-get here. Debian's names for what is lacking: ${missing[*]} ${optional[*]}" >&2
  exit $((${#missing[@]} > 0))
fi

as_root=()
if [ "$(id -u)" != 0 ]; then as_root=(sudo); fi
apt_get() {
  echo "Running: ${as_root[*]} apt-get $*" >&2
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -qq "$@" >/dev/null
}

# Without --no-install-recommends, Mininet would bring Open vSwitch, and start it.
if [ $((${#missing[@]} + ${#optional[@]})) -gt 0 ]; then
  echo "System packages are missing${as_root:+, and installing them needs sudo}." >&2
  apt_get update
  [ ${#missing[@]} = 0 ] || apt_get install -y --no-install-recommends "${missing[@]}"
  [ ${#optional[@]} = 0 ] || apt_get install -y --no-install-recommends "${optional[@]}" ||
    echo "No browser could be installed, so the page's tests will be skipped." >&2
fi

# Unpacked and not installed, since the package would start a server on every address.
if $unpack_prometheus; then
  mkdir -p $prometheus && cd $prometheus
  download() { apt-get -qq -o APT::Sandbox::User=root download prometheus; }
  download 2>/dev/null || { apt_get update && download; }
  apt-get -qq -o APT::Sandbox::User=root download promtool 2>/dev/null || true  # split off in newer releases
  for package in ./*.deb; do dpkg-deb --extract "$package" . && rm "$package"; done
fi
