"""A job from source to result: intake, plan, work directory and the stored model."""
