# Each target first installs the Debian packages that it lacks. SETUP=true skips that.
SETUP ?= scripts/setup

# More arguments for the daemon or a tool, as in `make demo ARGS='--seconds 10'`.
ARGS ?=

# SHARED=1 adds the tests that read third-party material from ../shared.
SHARED ?=

# The lab makes network namespaces, which takes root. Only the finished programs run under sudo,
# so that the build stays the user's own.
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
RUNNER := $(if $(SUDO),--config 'target."cfg(all())".runner = "$(SUDO)"')

RELEASE := $(or $(CARGO_TARGET_DIR),target)/release
C_FILES := $(wildcard xdp-prog/bpf/*.[ch] bench/bpf/*.[ch])
PYTHON_FILES := $(wildcard control/daemon/tests/peers/*.py)
# The BPF target has no asm/ headers of its own, so it borrows the machine's.
BPF_FLAGS = -target bpf -mcpu=v3 -O2 -Wall -Wextra -I/usr/include/$(shell cc -print-multiarch)

# The cache with loom's atomics is a build of its own.
LOOM := RUSTFLAGS='--cfg crossbeam_loom' CARGO_TARGET_DIR=$(RELEASE)/../loom

.PHONY: build run demo test model race soak fuzz deb lint setup

build: setup
	cargo build --locked --release --bins

run: build
	$(RELEASE)/shrike run --listen 127.0.0.1:5300 $(ARGS)

demo: build
	$(RELEASE)/shrike-bench demo $(ARGS)

model: setup
	$(LOOM) cargo test --locked -p shrike-cache --lib model::

test: model
	@$(SETUP) peers
	cargo test --locked --workspace --no-fail-fast $(RUNNER) $(if $(SHARED),-- --include-ignored)

race: build
	@$(SETUP) peers
	$(SUDO) $(RELEASE)/shrike-bench race $(ARGS)

soak: build
	$(SUDO) $(RELEASE)/shrike-bench soak $(ARGS)

fuzz: setup
	@scripts/fuzz $(ARGS)

deb: build
	@scripts/package $(RELEASE)/shrike $(RELEASE)/../debian

lint:
	@$(SETUP) lint
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets -- -D warnings
	$(LOOM) cargo clippy --locked -p shrike-cache --all-targets -- -D warnings
	clang-format --dry-run --Werror $(C_FILES)
	clang-tidy --quiet $(filter %.c,$(C_FILES)) -- $(BPF_FLAGS)
	.venv/bin/ruff check --quiet $(PYTHON_FILES)
	.venv/bin/ruff format --check --quiet $(PYTHON_FILES)
	.venv/bin/mypy --strict $(PYTHON_FILES)
	.node/node_modules/.bin/solhint --disc --noPoster --max-warnings 0 deploy/odar/*.sol
	shellcheck .ci/run scripts/* deploy/debian/p*

setup:
	@$(SETUP)
