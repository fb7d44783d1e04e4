#!/usr/bin/env bash
# Installs the Debian or Ubuntu packages that the named groups lack: python, lab, test, bench,
# frr and guest. The last is for `make test-kernel` on a kernel that lacks something.
set -euo pipefail
PATH="$PATH:/usr/sbin:/sbin"
unpacked=.venv/unpacked
missing=()
optional=()
servers=()

has() { command -v "$1" >/dev/null; }
need() { has "$1" || missing+=("$2"); }
faketime() { compgen -G '/usr/lib*/*/faketime' >/dev/null || missing+=(libfaketime); }
library() { compgen -G "/usr/lib*/*/$1.so.*" >/dev/null || missing+=("$2"); }

for group in "$@"; do
  case $group in
    python)
      "${PYTHON:-python3}" -c 'import ensurepip' 2>/dev/null || missing+=(python3 python3-venv) ;;
    lab)
      need mnexec mininet; need unshare util-linux; need ifconfig net-tools; need ip iproute2
      need ethtool ethtool; need ping iputils-ping; need iperf iperf ;;
    bench)
      need fping fping; need nft nftables; faketime
      has promtool || [ -x $unpacked/usr/bin/promtool ] || servers+=(prometheus) ;;
    test)
      need openssl openssl; need git git; need nft nftables; need tshark tshark; faketime
      if ! has chromedriver; then
        if grep -qs '^ID=ubuntu' /etc/os-release; then optional+=(chromium-chromedriver)
        else optional+=(chromium chromium-driver); fi
      fi
      has promtool || [ -x $unpacked/usr/bin/promtool ] || servers+=(prometheus)
      has nginx || [ -x $unpacked/usr/sbin/nginx ] || servers+=(nginx) ;;
    frr)
      need nft nftables; need tshark tshark; need modprobe kmod; need sysctl procps
      library libyang '^libyang[0-9](t64)?$'; library libjson-c libjson-c5; library libcares libc-ares2
      [ -x $unpacked/usr/lib/frr/zebra ] || servers+=(frr) ;;
    guest)
      need qemu-system-x86_64 qemu-system-x86; need cpio cpio; need depmod kmod
      compgen -G "$unpacked/boot/vmlinuz-*" >/dev/null || servers+=(busybox-static kernel) ;;
  esac
done
[ $((${#missing[@]} + ${#optional[@]} + ${#servers[@]})) -gt 0 ] || exit 0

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

# Unpacked and not installed, since a package would start a server, or replace the kernel.
kernel_package() { # Debian 12 has Linux 6.12 under the first name, and later releases the second.
  apt-cache depends linux-image-6.12-amd64 linux-image-amd64 2>/dev/null |
    awk '/Depends: linux-image/ && !found++ { print $2 }'
}
download() {
  if [ "$1" = kernel ]; then set -- "$(kernel_package)"; fi
  [ -n "$1" ] && apt-get -qq -o APT::Sandbox::User=root download "$1"
}
for server in "${servers[@]}"; do (
  mkdir -p $unpacked && cd $unpacked
  download "$server" 2>/dev/null || { apt_get update && download "$server"; }
  # In some releases, the program that we need is in a package of its own.
  case $server in prometheus) part=promtool ;; nginx) part=nginx-light ;; *) part= ;; esac
  download "$part" 2>/dev/null || true
  for package in ./*.deb; do dpkg-deb --extract "$package" . && rm "$package"; done
) done
