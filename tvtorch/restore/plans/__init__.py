"""For each task, how a model and a `Measurement` make a `Plan`."""
