# conda env create -f environment.yml
# A test keeps this list in step with pyproject.toml.
name: response-time-book
channels: [conda-forge]
dependencies:
  - python>=3.11
  - numpy>=2.0
  - scipy>=1.15
  - sympy>=1.13
  - mpmath>=1.3
  - matplotlib>=3.9
  - jupyterlab>=4
  - papermill>=2.7
  - pytest
  - nbval
  - pip
  - pip:
      - -e .[book,dev]
