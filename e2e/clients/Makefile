# Installs, checks and runs the real clients. `make clients` at the top calls this.

SHELL := bash
.SHELLFLAGS := -euo pipefail -c
.DELETE_ON_ERROR:
.PHONY: all lint differential drive

target := $(abspath $(or $(CARGO_TARGET_DIR),../../target))
out := $(target)/clients
python := $(out)/python/bin/python
export PYTHONDONTWRITEBYTECODE := 1

all: lint differential drive

lint: $(out)/python/installed
	$(python) -m ruff check --no-cache python
	$(python) -m ruff format --no-cache --diff python
	cd python && $(python) -m mypy --cache-dir $(out)/mypy .
	node --check node/clients.js
	cd go && gofmt -d . | diff /dev/null - && go vet

differential:
	python3 python/differential.py $(target)/debug $(ARGS)

drive: $(out)/python/installed $(out)/node/clients.js $(out)/go/clients $(out)/java/Clients.class
	$(python) python/drive.py $(target)/debug $(out)

$(out)/python/installed: python/requirements.txt
	test -x $(python) || python3 -m venv $(out)/python
	$(python) -m pip install --quiet --disable-pip-version-check --requirement $<
	touch $@

$(out)/node/installed: node/package.json node/package-lock.json
	mkdir -p $(@D) && cp $^ $(@D)
	cd $(@D) && npm ci --no-audit --no-fund --ignore-scripts
	touch $@

# Node.js looks for packages beside the script.
$(out)/node/clients.js: node/clients.js $(out)/node/installed
	cp $< $@

$(out)/go/clients: $(wildcard go/*)
	cd go && go build -buildvcs=false -o $@

$(out)/java/installed: java/pom.xml
	rm -rf $(@D)/lib
	mvn --batch-mode --quiet --file $< -DoutputDirectory=$(@D)/lib \
		org.apache.maven.plugins:maven-dependency-plugin:3.11.0:copy-dependencies
	touch $@

$(out)/java/Clients.class: java/Clients.java $(out)/java/installed
	javac -Xlint:all,-path -Werror -cp '$(@D)/lib/*' -d $(@D) $<
