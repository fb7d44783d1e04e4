"""Runs a command as root in a QEMU guest that has Debian's kernel, and sees this machine's files.

The guest has no network card. Its root is this machine's, read-only, under an overlay in memory.
Its clock counts instructions, so its delays do not depend on how busy this machine is.
"""

import lzma
import shlex
import shutil
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

from eldm.emulation.lab import machine

ROOT = Path(__file__).parents[2]
UNPACKED = (ROOT / ".venv/unpacked").resolve()

_BOOT_MODULES = ("virtio_pci", "9pnet_virtio", "9p", "overlay")
_ENDED = "the guest's command ended with status "
_INIT = """#!/busybox sh
/busybox mkdir -p /bin /lower /memory /root
/busybox --install -s /bin
for module in /modules/*; do insmod $module; done
mount -t 9p -o ro,trans=virtio,cache=loose,msize=512000 host /lower
mount -t tmpfs none /memory
mkdir /memory/upper /memory/work
mount -t overlay -o lowerdir=/lower,upperdir=/memory/upper,workdir=/memory/work none /root
mount -t proc none /root/proc
mount -t sysfs none /root/sys
mount -t devtmpfs none /root/dev
mkdir -p /root/dev/pts /root/dev/shm /root/lib/modules
mount -t devpts none /root/dev/pts
mount -t tmpfs none /root/run
mount --bind /root{modules} /root/lib/modules
cp /busybox /command /root/run
exec switch_root /root /bin/sh /run/command
"""
_COMMAND = """export PATH={path} HOME=/root LANG=C.UTF-8 ELDM_KEEP_AWAKE=0 CI=1 ELDM_SLOW_MACHINE=1
command -v modprobe > /proc/sys/kernel/modprobe
modprobe -a mpls_router mpls_iptunnel
ip link set lo up
cd {folder}
{command} < /dev/null 2>&1
echo "{ended}$?"
/run/busybox poweroff -f
"""


def _kernel():
    """Return the unpacked kernel's image, and its version."""
    image = max(UNPACKED.glob("boot/vmlinuz-*"))
    return image, image.name.removeprefix("vmlinuz-")


def _modules():
    return next(x for x in (UNPACKED / "lib/modules", UNPACKED / "usr/lib/modules") if x.is_dir())


def prepare():
    """Fetch QEMU and the kernel if they are missing, and index the kernel's modules."""
    subprocess.run(["scripts/system-packages.sh", "guest"], cwd=ROOT, check=True)
    version = _kernel()[1]
    if not (_modules() / version / "modules.dep").exists():
        subprocess.run([machine.find("depmod"), "-b", _modules().parents[1], version], check=True)


def _initramfs(folder, command):
    """Build the archive that mounts the guest's root, and then runs the command."""
    tree, base = folder / "tree", ["-d", _modules().parents[1], "-S", _kernel()[1]]
    (tree / "modules").mkdir(parents=True)
    asking = [machine.find("modprobe"), *base, "--show-depends", "--all", *_BOOT_MODULES]
    steps = (line.split() for line in subprocess.check_output(asking, text=True).splitlines())
    for number, path in enumerate(dict.fromkeys(x[1] for x in steps if x[0] == "insmod")):
        data = Path(path).read_bytes()
        module = lzma.decompress(data) if path.endswith(".xz") else data
        (tree / f"modules/{number:02}.ko").write_bytes(module)
    shutil.copy(next(UNPACKED.glob("**/bin/busybox")), tree)
    (tree / "init").write_text(_INIT.format(modules=shlex.quote(str(_modules()))))
    (tree / "init").chmod(0o755)
    path, cwd = (shlex.quote(x) for x in (machine.search_path(), str(ROOT)))
    text = _COMMAND.format(path=path, folder=cwd, command=shlex.join(command), ended=_ENDED)
    (tree / "command").write_text(text)
    names = "\n".join(str(x.relative_to(tree)) for x in sorted(tree.rglob("*")))
    packing = ["cpio", "--quiet", "--create", "--format=newc", "-O", folder / "initramfs"]
    subprocess.run(packing, input=names, text=True, cwd=tree, check=True)
    return folder / "initramfs"


def run(command, prefix="", timeout_s=1800):
    """Run a command in a new guest, print its output after a prefix, and return its status."""
    with tempfile.TemporaryDirectory(prefix="eldm-guest-") as folder:
        share = "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap"
        qemu = [
            *("qemu-system-x86_64", "-accel", "tcg", "-icount", "shift=0,sleep=off"),
            *("-cpu", "Nehalem", "-m", "2048", "-nic", "none", "-nodefaults", "-no-reboot"),
            *("-display", "none", "-serial", "stdio", "-virtfs", share, "-kernel", _kernel()[0]),
            *("-initrd", _initramfs(Path(folder), command)),
            *("-append", "console=ttyS0 loglevel=1 panic=-1 mitigations=off nohz=off"),
        ]
        status = 1
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "errors": "replace"}
        with subprocess.Popen(qemu, **pipes) as guest:
            watchdog = threading.Timer(timeout_s, guest.kill)
            watchdog.start()
            try:
                for line in guest.stdout:
                    if _ENDED in line:
                        status = int(line.split()[-1])
                    elif line.strip():
                        print(f"{prefix}{line.rstrip()}", flush=True)
            finally:
                watchdog.cancel()
                guest.kill()
        return status


if __name__ == "__main__":
    prepare()
    sys.exit(run(sys.argv[1:]))
