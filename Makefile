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

test: lint
	deploy/test.sh

lint: test-tools
	cargo fmt --check
	cargo clippy --locked --all-targets -- -D warnings
	cargo clippy --locked --no-default-features --lib --examples -- -D warnings
	shellcheck deploy/*.sh .ci/run
	$(VENV)/ruff format --no-cache --check examples
	$(VENV)/ruff check --no-cache examples
	$(VENV)/mypy --strict --cache-dir target/mypy examples

test-tools:
	@deploy/setup.sh test
