PYTHON ?= $(shell sh scripts/find-python.sh)
BIN := .venv/bin
# Bytecode is compiled lazily on import, which is faster than compiling every installed module.
INSTALL := pip install --quiet --no-compile
PLATFORM_MARKERS := airflow or connect or platform or s3
SLOW_MARKERS := long or $(PLATFORM_MARKERS)
IN_PROCESS := not (processes or real or session or $(SLOW_MARKERS))
# The marker expression that airflow-test and connect-test add to their own.
DURATION_MARKER := not long
RUNNER_TESTS := tests/runners tests/test_docs.py
STORAGE_TESTS := tests/filesystem tests/io tests/store
SEAWEEDFS := dist/seaweedfs/bin/weed
PLATFORM_JAVA := dist/java-21/lib/jvm
CONDA_CREATE := micromamba create --yes --quiet --channel conda-forge --prefix
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test kernels session-test feature-session-test program-test value-test infrastructure-test storage-test lint \
	cluster-test standalone-test matrix-test long-program-test executor-loss-test airflow-test connect-test \
	docstring-test platform-test catalog-test container-test kubernetes-test s3-test benchmark platform-benchmark commands docs docs-test pictures java

demo: .venv/.installed
	@$(BIN)/hitspark demo

# Only session-test uses Spark.
test:
	@OPENBLAS_NUM_THREADS=1 $(MAKE) --no-print-directory --jobs=5 \
		session-test lint storage-test docs-test value-test

session-test: java kernels .venv/.installed-dev
	$(BIN)/pytest $(RUNNER_TESTS) -m "session and not ($(SLOW_MARKERS))"

feature-session-test: java kernels .venv/.installed-dev
	$(BIN)/pytest $(RUNNER_TESTS:%=--ignore %) -m "session and not ($(SLOW_MARKERS))"

program-test: java kernels .venv/.installed-dev
	$(BIN)/pytest -m "(processes or real) and not (session or $(SLOW_MARKERS))"

# Several targets, so that both cores have work until the end.
value-test: algorithm-test-a-l algorithm-test-m-z infrastructure-test

# The suffix is a range of first letters.
algorithm-test-%: kernels .venv/.installed-dev
	$(BIN)/pytest tests/algorithms/test_[$*]*.py -m "$(IN_PROCESS)"

infrastructure-test: kernels .venv/.installed-dev
	$(BIN)/pytest --ignore tests/algorithms $(STORAGE_TESTS:%=--ignore %) -m "$(IN_PROCESS)"

# These need few kernels, so they run while the rest compile.
storage-test: .venv/.installed-dev
	$(BIN)/pytest $(STORAGE_TESTS) -m "$(IN_PROCESS)"

# Compile the kernels once, in parallel with the installation, instead of in each test process.
kernels: .venv/.installed-base
	$(BIN)/python -m hitspark compile --quiet

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

commands: .venv/.installed-dev
	$(BIN)/python scripts/write_commands.py

docs: .venv/.installed-dev
	$(BIN)/python scripts/write_reference.py
	$(BIN)/mkdocs build

# Fails on a broken link. tests/test_docs.py checks that the reference is current.
docs-test: .venv/.installed-dev
	$(BIN)/mkdocs build

pictures: .venv/.installed-dev
	$(BIN)/python scripts/draw_pictures.py

# All tests marked `long`. Two targets run at a time, each with one Spark application.
cluster-test: kernels .venv/.installed-dev
	@OPENBLAS_NUM_THREADS=1 $(MAKE) --no-print-directory --keep-going --jobs=2 --output-sync=target \
		standalone-test matrix-test long-program-test connect-test airflow-test DURATION_MARKER=long

standalone-test: java .venv/.installed-dev
	$(BIN)/pytest -m long tests/platforms/test_standalone.py

matrix-test: java .venv/.installed-dev
	$(BIN)/pytest -m "long and session and not ($(PLATFORM_MARKERS))"

# One test compares our metrics with those of ranx, which is too large for `make test` to install.
long-program-test: java .venv/.installed-dev
	$(BIN)/$(INSTALL) ranx
	$(BIN)/pytest -m "long and not (session or $(PLATFORM_MARKERS))" --ignore tests/platforms/test_standalone.py

docstring-test: java .venv/.installed-dev
	$(BIN)/pytest -m long tests/api/test_docstrings.py

executor-loss-test: java .venv/.installed-dev
	$(BIN)/pytest -m long tests/platforms/test_standalone.py -k "killed_worker and moments"

airflow-test: java .venv/.installed-dev .venv-airflow/.installed
	$(BIN)/pytest -m "airflow and $(DURATION_MARKER)" tests/platforms/test_airflow.py

connect-test: java .venv/.installed-dev
	$(BIN)/pytest -m "connect and $(DURATION_MARKER)" tests/runners/test_connect.py

# Fetches the jars of Delta, Iceberg and YARN from Maven.
platform-test: catalog-test container-test kubernetes-test

# Iceberg's jars support Spark up to 4.1, which supports Java up to 21.
catalog-test: .venv-platform/.installed $(PLATFORM_JAVA)
	JAVA_HOME=$(abspath $(PLATFORM_JAVA)) .venv-platform/bin/pytest -m platform tests/platforms/test_catalogs.py
	JAVA_HOME=$(abspath $(PLATFORM_JAVA)) .venv-platform/bin/pytest tests/runners/test_frames.py

container-test: java .venv/.installed-dev .venv-airflow/.installed dist/env.tar.gz $(SEAWEEDFS)
	$(BIN)/pytest -m platform $(addprefix tests/platforms/test_,isolated_executors.py hdfs.py yarn.py)

kubernetes-test: java .venv/.installed-dev dist/kubernetes
	$(BIN)/pytest -m platform tests/platforms/test_kubernetes.py

dist/kubernetes:
	$(CONDA_CREATE) $(CURDIR)/$@ kubernetes-server etcd

$(PLATFORM_JAVA):
	$(CONDA_CREATE) $(CURDIR)/dist/java-21 openjdk=21

s3-test: .venv/.installed-dev $(SEAWEEDFS)
	$(BIN)/pytest -m s3 tests/platforms/test_s3.py

# SeaweedFS, a real S3 server.
$(SEAWEEDFS):
	$(CONDA_CREATE) $(CURDIR)/dist/seaweedfs seaweedfs

# For spark-submit --py-files.
dist/hitspark.zip: $(shell find hitspark -name '*.py' -o -name '*.csv' -o -name '*.json')
	@mkdir -p dist
	@$(PYTHON) -c 'import sys, zipfile; z = zipfile.ZipFile("$@", "w"); [*map(z.write, sys.argv[1:])]; z.close()' $^

# YARN unpacks an archive file by file, so files that no job reads are excluded.
ARCHIVE_EXCLUDES := ./share ./include ./conda-meta './lib/tcl*' './lib/tk*' tests pip idlelib
# For spark-submit --archives: a relocatable interpreter, all packages but PySpark, and the
# compiled kernels. The interpreter's own time zone path does not survive relocation, hence tzdata.
dist/env.tar.gz: $(shell find hitspark -name '*.py') dist/env/.installed
	dist/env/bin/python -m pip install --quiet --no-deps --force-reinstall .
	dist/env/bin/hitspark compile --quiet
	tar --create --directory dist/env $(ARCHIVE_EXCLUDES:%=--exclude=%) . | gzip --fast > $@.partial && mv $@.partial $@

dist/env/.installed: conf/requirements.txt .python-version
	rm -rf dist/env
	$(CONDA_CREATE) $(CURDIR)/dist/env python=$$(cat .python-version) pip
	dist/env/bin/python -m pip install --quiet --requirement $< hdfs-native tzdata
	@touch $@

benchmark: java .venv/.installed-dev
	$(BIN)/$(INSTALL) --editable '.[benchmark]'
	$(BIN)/python -m benchmarks

# GraphFrames needs the PySpark that its jars are built for.
platform-benchmark: .venv-platform/.installed $(PLATFORM_JAVA)
	JAVA_HOME=$(abspath $(PLATFORM_JAVA)) .venv-platform/bin/python -m benchmarks.graphframes

java:
	@sh scripts/ensure-java.sh

$(BIN)/pip:
	@sh scripts/make-venv.sh "$(PYTHON)" .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/$(INSTALL) --editable .
	@touch $@

.venv/.installed-base: conf/requirements.txt | $(BIN)/pip
	$(BIN)/$(INSTALL) --requirement $<
	@touch $@

.venv/.installed-dev: pyproject.toml .venv/.installed-base
	$(BIN)/$(INSTALL) --editable '.[dev]'
	@touch $@ .venv/.installed

.venv-airflow/.installed: conf/airflow-requirements.txt
	@sh scripts/make-venv.sh "$(PYTHON)" .venv-airflow
	.venv-airflow/bin/$(INSTALL) --requirement $<
	@touch $@

.venv-platform/.installed: conf/platform-requirements.txt pyproject.toml
	@sh scripts/make-venv.sh "$(PYTHON)" .venv-platform
	.venv-platform/bin/$(INSTALL) --requirement $< --editable .
	@touch $@
