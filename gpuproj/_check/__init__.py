"""Private: `gpuproj check`, which tells whether a device gives right answers, and how fast it is."""
