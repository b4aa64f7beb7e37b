"""What `tvtorch check` runs: every layer, operator and function on a device, against torch on the CPU."""
