PYTHON ?= python3
TOPOLOGY ?= abilene
JOBS ?= 7
BIN := .venv/bin
P4C := p4c-bm2-ss --p4v 16 --Werror --Wdisable=unused
P4_PROGRAMS := p4src/eldm tests/p4/bridge tests/p4/stateful tests/p4/router tests/p4/own_types
PIP_INSTALL := $(BIN)/pip install --quiet --editable '.[test]'
# Runs the lab with sudo, saying so, only where user namespaces are switched off.
LAB := scripts/with-namespaces.sh
PYTEST := $(LAB) $(BIN)/pytest --dist loadgroup

.PHONY: all run demo check test test-kernel lint evaluate bench soak p4 proto pins clean lab-tools test-tools

all: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@PYTHON=$(PYTHON) scripts/system-packages.sh python
	$(PYTHON) -m venv .venv
	@echo "Installing Python packages into .venv, which takes a minute or two."
	@$(PIP_INSTALL) --constraint constraints.txt > .venv/pip.log 2>&1 || { cat .venv/pip.log; \
		echo "The pinned versions could not be installed, so using the ranges in pyproject.toml."; \
		$(PIP_INSTALL); }
	@touch $@

lab-tools: all
	@scripts/system-packages.sh lab

test-tools: all
	@scripts/system-packages.sh lab test

run: lab-tools
	@$(LAB) $(BIN)/eldm emulate $(TOPOLOGY) $(ARGS)

demo: lab-tools
	@$(LAB) $(BIN)/eldm emulate $(TOPOLOGY) --serve 127.0.0.1:9810 $(ARGS)

check: lint
	$(BIN)/pytest --quiet --numprocesses auto --dist loadgroup tests/unit $(ARGS)

# More jobs than cores, since a test of the lab mostly waits. A lab that is kept from the cores
# measures that as delay, so tests that fail beside others get one run by themselves.
test: test-tools lint
	@$(PYTEST) --numprocesses $(JOBS) --cache-clear $(ARGS) || { [ $$? = 1 ] && \
		echo "Running the failed tests again, one at a time." && \
		$(PYTEST) --numprocesses 1 --last-failed $(ARGS); }

# It runs natively as root on a kernel that has MPLS, End.X and netem, and otherwise in QEMU.
test-kernel: all
	@scripts/system-packages.sh lab frr
	@$(BIN)/python -m tests.kernel.run $(ARGS)

lint: all
	$(BIN)/ruff check .
	$(BIN)/ruff format --check --quiet .
	$(BIN)/mypy -p eldm
	$(BIN)/mypy examples

evaluate: lab-tools
	@$(LAB) $(BIN)/eldm evaluate $(ARGS)

bench: all
	@scripts/system-packages.sh lab bench
	@$(LAB) $(BIN)/python -m benchmarks $(ARGS)

# With ARGS, it runs only the soak of one fault after another.
soak: all
	@scripts/system-packages.sh lab bench
	@$(LAB) $(BIN)/python -m benchmarks.soak $(ARGS)
	@[ -n "$(ARGS)" ] || $(LAB) $(BIN)/python -m benchmarks --long

# Relative paths only, since p4c copies them into its output.
p4:
	@command -v p4c-bm2-ss >/dev/null || \
		{ echo "p4c is not on PATH; see https://github.com/p4lang/p4c#getting-started"; exit 1; }
	for program in $(P4_PROGRAMS); do \
		(cd $$(dirname $$program) && name=$$(basename $$program) && $(P4C) -I ../../p4src \
			--p4runtime-files $$name.p4info.txtpb -o $$name.json $$name.p4) || exit 1; \
	done
	sha256sum p4src/*.p4 p4src/core/*.p4 tests/p4/*.p4 \
		$(foreach p,$(P4_PROGRAMS),$p.json $p.p4info.txtpb) > p4src/compiled.sha256

# Needs protoc 3.20 or 3.21 (Debian 12's protobuf-compiler): later stubs do not load here.
proto:
	mkdir -p build/proto
	protoc --proto_path=eldm/agents=agents --python_out=build/proto --pyi_out=build/proto \
		eldm/agents/agent.proto
	cp build/proto/eldm/agents/agent_pb2.py* agents/

# One file for every Python from 3.10 on. It names no index, so it works with any mirror.
pins:
	uv pip compile --quiet --upgrade --universal --python-version 3.10 --extra test \
		--no-annotate --custom-compile-command "make pins" -o constraints.txt pyproject.toml

clean:
	rm -rf .venv build dist *.egg-info .mypy_cache .pytest_cache .ruff_cache
