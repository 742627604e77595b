"""All that runs under Lightning: modules, data, optimisers and callbacks, with the devices and processes."""
