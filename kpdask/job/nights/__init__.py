"""New steps that continue a model's own data: `update`, and the history that `--model` draws on."""
