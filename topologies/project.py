"""What a P4 project's topology file says beyond the network: its hosts, and its switches' files.

Only the lab uses this.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from eldm.common.errors import InputError, quoted


@dataclass(frozen=True)
class Host:
    """A host on a switch's port. The lab fills in what the file leaves out."""

    name: str
    switch: str
    port: int | None = None
    address: str | None = None
    mac: str | None = None
    prefix_length: int | None = None
    """The length of the host's own subnet. With None, the lab gives it a route to everywhere."""
    commands: tuple[str, ...] = ()
    """The shell commands that the file lists for the host. They are parsed, and never run."""


@dataclass(frozen=True)
class Project:
    """The hosts of a project of the p4lang tutorials, and the files that it names for switches."""

    folder: Path = Path()
    """The folder of the topology file."""
    hosts: tuple[Host, ...] = ()
    runtime_files: Mapping[str, str] = field(default_factory=dict)
    """The file of table entries for each switch that has one."""
    programs: Mapping[str, str] = field(default_factory=dict)
    """The compiled program of each switch that does not run the default one."""

    def find(self, name: str) -> Path:
        """Find a file that the topology names.

        The tutorials give paths from the exercise's folder, which may be above the topology's.
        """
        places = dict.fromkeys((self.folder, self.folder.parent, Path.cwd()))
        for place in places:
            try:
                if (place / name).is_file():
                    return place / name
            except (OSError, ValueError):
                break
        raise InputError(f"there is no file {quoted(name)} in {' or '.join(map(str, places))}")
