"""Private: what `gpuproj bench` and the scripts in bench/ share."""
