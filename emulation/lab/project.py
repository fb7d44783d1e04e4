"""Loads a P4 project's own programs and table entries on the lab's switches."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from eldm.common.errors import EldmError, counted, located, quoted, some
from eldm.controller.controller import Controller, raise_problems
from eldm.controller.pipeline import Pipeline, load_pipeline
from eldm.controller.runtime_json import load_runtime_json
from eldm.emulation.lab.hosts.commands import ip_arguments
from eldm.topologies.model import Topology
from eldm.topologies.project import Project

log = logging.getLogger("eldm")


@dataclass(frozen=True)
class ProjectFiles:
    """The contents of the files that a project names for its switches."""

    programs: Mapping[str, Pipeline] = field(default_factory=dict)
    updates: Mapping[str, tuple[Path, Mapping[str, Any]]] = field(default_factory=dict)
    """For each switch: its runtime file, and that file's P4Runtime updates by where they are."""

    def load_programs(self, controller: Controller) -> None:
        """Load the program of each switch that has one of its own."""
        raise_problems(controller.connect())
        for name, program in self.programs.items():
            try:
                controller.clients[name].set_pipeline(program)
            except EldmError as error:
                raise_problems({name: str(error)})

    def load_entries(self, controller: Controller) -> None:
        """Write each switch's runtime file, or raise `EldmError` for an entry that it refuses."""
        for name, (path, updates) in self.updates.items():
            fills = [partial(_copy, update) for update in updates.values()]
            if fills and (errors := controller.clients[name].write(fills)):
                where = list(updates)[min(errors)]
                raise EldmError(f"{path}: {where}: {name} refused it: {errors[min(errors)]}")
        if self.updates:
            count = sum(len(updates) for _, updates in self.updates.values())
            files = counted(len(self.updates), "runtime file")
            log.info("Loaded %s from %s.", counted(count, "update"), files)


def _copy(update: Any, into: Any) -> None:
    into.CopyFrom(update)


def read_project(topology: Topology, pipeline: Pipeline | None) -> tuple[Topology, ProjectFiles]:
    """Read the files of a topology's project, and log all that the lab will leave out.

    Without the project's own `pipeline`, its entries and routes would mean nothing. The topology
    that is returned then keeps only its hosts' names and addresses.
    """
    if (project := topology.project) is None:
        return topology, ProjectFiles()
    if pipeline is None:
        if project.runtime_files or project.programs or any(x.commands for x in project.hosts):
            log.warning(
                "note: the lab runs ELDM's P4 program and routes. The project's runtime_json and "
                "its hosts' commands are not loaded without --pipeline"
            )
        hosts = (replace(host, prefix_length=None, commands=()) for host in project.hosts)
        return replace(topology, project=Project(hosts=tuple(hosts))), ProjectFiles()

    programs, updates = {}, {}
    for name, file in project.programs.items():
        with located(f"the program of {name}"):
            programs[name] = load_pipeline(project.find(file))
    for name, file in project.runtime_files.items():
        with located(f"the runtime_json of {name}"):
            path = project.find(file)
        own, ignored = load_runtime_json(path, programs.get(name, pipeline).p4info)
        updates[name] = path, own
        if ignored:
            log.warning("note: %s: not loaded: %s", path, some([quoted(key) for key in ignored]))
    for note in _commands_not_run(project):
        log.warning("note: %s", note)
    return topology, ProjectFiles(programs, updates)


def _commands_not_run(project: Project) -> Iterator[str]:
    for host in project.hosts:
        for command in host.commands:
            if ip_arguments(command, host.name) is None:
                yield (
                    f"{host.name}'s command {command[:200]!r} is not run: the lab understands only "
                    "plain IPv4 routes and ARP entries on eth0. `eldm exec` runs any command"
                )
