# For conda, mamba, micromamba and Binder. A test keeps it in step with pyproject.toml.
name: randepi-lab
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.11
  - filelock>=4.0
  - h5py>=3.11
  - hdf5plugin>=5.0
  - imagecodecs>=2024.9.22
  - ipykernel>=6.29
  - ipywidgets>=8.1
  - jupyterlab>=4.2
  - llvmlite>=0.44
  - matplotlib>=3.9
  - mrcfile>=1.5.4
  - numba>=0.61.2
  - numpy>=2.2
  - papermill>=2.6
  - pillow>=10.3
  - psutil>=5.9
  - pydicom>=3.0.1,<3.1
  - scikit-image>=0.24
  - scipy>=1.16.1
  - tifffile>=2024.8.30
  - tqdm>=4.66
  - nbval>=0.11
  - pytest>=8.3
  - pip
  - pip:
      - --editable .
