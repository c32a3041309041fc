# Each target installs what it needs under target/ or the user's cache, so none needs root.
# They expect cargo, a C compiler, and Python 3.10 or later with venv.

# The folders of tests/conformance/cases that must pass whole.
CONFORMANCE = ca core loading records
# Scenarios and flags for benches/peer/compare; empty runs them all.
BENCH =

PREFIX = /usr/local

BIN = target/release
VENV = target/venv
PYTHON_TOOLS = $(VENV)/installed
PYTHON_TESTS = $(wildcard tests/test_*.py)

.PHONY: build run test test-rust test-loom test-conformance test-python test-guest bench bench-timer lint install deb

build:
	cargo build --locked --release

run: build
	$(BIN)/iocctl demo

install: build
	packaging/install $(BIN) "$(PREFIX)" "$(DESTDIR)"

deb: build
	packaging/deb $(BIN) target

test: test-rust test-loom build test-conformance test-python

test-rust:
	cargo test --locked --workspace

# The flag would rebuild everything else, so these have their own folder.
test-loom:
	RUSTFLAGS="--cfg loom" cargo test --locked -p rtioc-rt --lib --target-dir target/loom

test-conformance: build
	$(if $(CONFORMANCE),tests/conformance/run --ioc $(BIN)/iocd $(CONFORMANCE:%=tests/conformance/cases/%),@echo "CONFORMANCE lists no cases")

test-python: build $(PYTHON_TOOLS)
	$(VENV)/bin/python -B -m pytest $(PYTHON_TESTS)

# Boots Debian's PREEMPT_RT kernel under QEMU. It needs apt on x86-64, to unpack both into the user's cache.
test-guest: build $(PYTHON_TOOLS)
	$(VENV)/bin/python -B -m pytest tests/guest

# The latency scenarios need two CPUs and the right to SCHED_FIFO; `make bench BENCH="scale ca"` needs no privilege.
bench: build
	$(if $(BENCH),,cargo bench --locked --workspace --bench '*')
	$(if $(BENCH),,benches/ports.py $(BIN)/iocd)
	$(if $(BENCH),,benches/pva --ioc $(BIN)/iocd)
	$(if $(BENCH),,benches/flight --ioc $(BIN)/iocd cost)
	benches/peer/compare --ioc $(BIN)/iocd $(BENCH)

# Needs cyclictest, from rt-tests, and the right to SCHED_FIFO.
bench-timer: build
	benches/cyclictest.py $(BIN)/iocctl

lint: $(PYTHON_TOOLS)
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets -- -D warnings
	$(VENV)/bin/ruff check
	$(VENV)/bin/ruff format --check
	$(VENV)/bin/mypy

$(PYTHON_TOOLS): tests/requirements.txt
	python3 -m venv $(VENV)
	$(VENV)/bin/pip install --quiet --disable-pip-version-check --requirement $<
	touch $@
