"""Private: the `gpuproj` command."""
