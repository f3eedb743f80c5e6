VENV := target/venv/bin

.PHONY: help demo install test lint test-tools

help:
	@echo "make demo      run a few hundred orders on private servers"
	@echo "make install   install the anabranch program and the servers that it needs"
	@echo "make test      run every linter and test"
	@echo "make lint      run only the linters"

demo:
	@deploy/setup.sh
	cargo run --locked -- demo

install:
	@deploy/setup.sh
	cargo install --locked --path .

# Distributions ship an old NATS, so what depends on its version runs on a current one too.
test: lint
	deploy/test.sh
	NATS_SERVER="$(CURDIR)/$(VENV)/nats-server" deploy/test.sh --test contract -- \
		commands:: events:: jobs:: runner:: sources::a_plain sources::a_stream transport:: workers::

# Without the worker much of the model is unused; the first clippy run is the one that judges that.
lint: test-tools
	cargo fmt --check
	cargo clippy --locked --all-targets -- -D warnings
	cargo clippy --locked --no-default-features --lib --examples -- \
		-D warnings -A dead_code -A unused_imports
	shellcheck deploy/*.sh .ci/run
	$(VENV)/ruff format --no-cache --check examples
	$(VENV)/ruff check --no-cache examples
	$(VENV)/mypy --strict --cache-dir target/mypy examples

test-tools:
	@deploy/setup.sh test
