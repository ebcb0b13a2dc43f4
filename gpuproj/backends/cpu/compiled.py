"""The extension module that is built from kernels/cpu. Its functions check their arrays, and release the GIL."""

try:
    import _gpuproj_kernels as kernels
except ModuleNotFoundError as error:
    raise ImportError("gpuproj's kernels have not been built: run `pip install .` in its folder") from error

__all__ = ["kernels"]
