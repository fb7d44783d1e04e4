PYTHON ?= python3
TOPOLOGY ?= abilene
JOBS ?= 7
BIN := .venv/bin
P4C := p4c-bm2-ss --p4v 16 --Werror --Wdisable=unused
P4_PROGRAMS := p4src/eldm tests/p4/bridge tests/p4/stateful tests/p4/router
PACKAGES := agents common controller emulation inference p4src planner topologies
# Runs the lab with sudo, saying so, only where user namespaces are switched off.
LAB := scripts/with-namespaces.sh

.PHONY: all run demo test lint evaluate bench soak p4 proto clean lab-tools test-tools

all: .venv/installed

.venv/installed: pyproject.toml
	@PYTHON=$(PYTHON) scripts/system-packages.sh python
	$(PYTHON) -m venv .venv
	@echo "Installing Python packages into .venv, which takes a minute or two."
	$(BIN)/pip install --quiet --editable '.[test]'
	@touch $@

lab-tools: all
	@scripts/system-packages.sh lab

test-tools: all
	@scripts/system-packages.sh lab test

run: lab-tools
	@$(LAB) $(BIN)/eldm emulate $(TOPOLOGY) $(ARGS)

demo: lab-tools
	@$(LAB) $(BIN)/eldm emulate $(TOPOLOGY) --serve 127.0.0.1:9810 $(ARGS)

# More jobs than cores, since a test of the lab mostly waits.
test: test-tools lint
	@$(LAB) $(BIN)/pytest --numprocesses $(JOBS) --dist loadgroup $(ARGS)

# mypy does not follow setuptools' package-dir, so it checks a tree of links with the wheel's shape.
lint: all
	$(BIN)/ruff check .
	$(BIN)/ruff format --check --quiet .
	@rm -rf build/typed && mkdir -p build/typed/eldm
	@for path in eldm/* $(PACKAGES); do ln -s "$(CURDIR)/$$path" build/typed/eldm/; done
	cd build/typed && "$(CURDIR)/$(BIN)/mypy" --config-file "$(CURDIR)/pyproject.toml" \
		--cache-dir "$(CURDIR)/.mypy_cache" -p eldm
	MYPYPATH=build/typed $(BIN)/mypy examples

evaluate: lab-tools
	@$(LAB) $(BIN)/eldm evaluate $(ARGS)

bench: all
	@scripts/system-packages.sh lab bench
	@$(LAB) $(BIN)/python -m benchmarks $(ARGS)

soak: lab-tools
	@$(LAB) $(BIN)/python -m benchmarks.soak $(ARGS)

# Relative paths only, since p4c copies them into its output.
p4:
	@command -v p4c-bm2-ss >/dev/null || \
		{ echo "p4c is not on PATH; see https://github.com/p4lang/p4c#getting-started"; exit 1; }
	for program in $(P4_PROGRAMS); do \
		(cd $$(dirname $$program) && name=$$(basename $$program) && $(P4C) -I ../../p4src \
			--p4runtime-files $$name.p4info.txtpb -o $$name.json $$name.p4) || exit 1; \
	done
	sha256sum p4src/*.p4 $(foreach p,$(P4_PROGRAMS),$p.json $p.p4info.txtpb) tests/p4/*.p4 \
		> p4src/compiled.sha256

# Needs protoc 3.20 or 3.21 (Debian 12's protobuf-compiler): later stubs do not load here.
proto:
	mkdir -p build/proto
	protoc --proto_path=eldm/agents=agents --python_out=build/proto --pyi_out=build/proto \
		eldm/agents/agent.proto
	cp build/proto/eldm/agents/agent_pb2.py* agents/

clean:
	rm -rf .venv build dist *.egg-info .mypy_cache .pytest_cache .ruff_cache
